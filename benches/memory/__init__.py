"""The measurement that scripts/measure-memory starts.

loads      what is sent, and what each reply must be
stand_in   the issuer, Entitlements and the Policy Service, in one small server
"""
