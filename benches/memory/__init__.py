"""The measurement that scripts/measure-memory starts.

loads      the requests that are sent, and the expected responses
stand_in   the issuer, Entitlements and the Policy Service, in one small server
"""
