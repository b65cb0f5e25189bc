//! The values of metric labels. They are closed sets, so the number of series is bounded.

pub(super) type Labels<const N: usize> = [(&'static str, &'static str); N];

/// Defines an enum with a `name` for each variant, and the list `ALL` in the order of the variants.
macro_rules! label {
    ($(#[$doc:meta])* $label:ident { $($variant:ident = $name:literal),* $(,)? }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $label { $($variant),* }

        impl $label {
            pub(super) const ALL: &[Self] = &[$(Self::$variant),*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),* }
            }
        }
    };
}

label! {
    /// Whether the request's token was found valid.
    CallerKind { Verified = "verified", Unverified = "unverified" }
}

label! {
    /// How a request ended.
    Outcome {
        Ok = "ok",
        NoRecord = "no_record",
        Invalid = "invalid",
        PreconditionFailed = "condition_missed",
        Unauthenticated = "unauthenticated",
        Forbidden = "forbidden",
        NotFound = "not_found",
        Unavailable = "unavailable",
        UpstreamError = "upstream_error",
        Cancelled = "cancelled",
    }
}

label! {
    /// How cached records are kept fresh: not cached, by a short TTL, or by Redis's invalidations.
    CacheMode { Off = "off", Timed = "timed", Tracking = "tracking" }
}

label! {
    /// What the Rego rule that filters searches evaluated to.
    ClauseKind {
        MatchAll = "match_all",
        MatchNone = "match_none",
        Other = "other",
        Undefined = "undefined",
        Invalid = "invalid",
    }
}
