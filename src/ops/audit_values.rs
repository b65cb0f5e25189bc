//! The attribute values in an audit line, which are only those that `SIDECAR_AUDIT_VALUES` lists.

use std::time::{Instant, SystemTime};

use serde::Serialize;
use serde_json::value::RawValue;

use super::stderr::escaped;
use crate::record::{Attributes, Override, Record, Selection, Timestamp};

/// Larger values are left out, so that a container runtime does not split the line.
pub(super) const MAX_VALUES_BYTES: usize = 6 * 1024;

/// The value of `SIDECAR_AUDIT_VALUES`.
pub struct AuditedAttributes(pub Option<Selection>);

#[derive(Serialize)]
pub struct AuditValues {
    /// When the old value was read. As far as the pods' clocks agree, this gives the order in which
    /// the store applied the writes that changed something.
    changed_at: Timestamp,
    #[serde(flatten)]
    values: Values,
    /// A record's expiry. An override's line has its dates whether or not it has values.
    #[serde(skip)]
    pub(super) expires_at: Option<Timestamp>,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Values {
    Shown {
        before: Option<Box<RawValue>>,
        after: Option<Box<RawValue>>,
        changed: Vec<String>,
    },
    Omitted {
        values_omitted: bool,
    },
}

impl AuditedAttributes {
    pub fn is_on(&self) -> bool {
        self.0.is_some()
    }

    pub fn of_record(
        &self,
        before: Option<&Attributes>,
        after: Option<&Record>,
        time: SystemTime,
    ) -> Option<AuditValues> {
        let texts = [before, after.map(|it| &it.attributes)].map(|it| it.map(Attributes::as_json));
        let left = |record: &Record| record.expires.saturating_duration_since(Instant::now());
        Some(AuditValues {
            expires_at: after.map(|record| (SystemTime::now() + left(record)).into()),
            ..self.compare(texts, time)?
        })
    }

    pub fn of_override(
        &self,
        before: Option<&Override>,
        after: Option<&Override>,
        time: SystemTime,
    ) -> Option<AuditValues> {
        self.compare([before, after].map(|it| Some(it?.user_detail.get())), time)
    }

    fn compare(&self, objects: [Option<&str>; 2], time: SystemTime) -> Option<AuditValues> {
        let shown = self.0.as_ref()?.compare(objects);
        let shown = shown.map(|([before, after], changed)| Values::Shown {
            before,
            after,
            changed,
        });
        let fits = |values: &Values| {
            let json = serde_json::to_string(values);
            json.is_ok_and(|json| escaped(&json).len() <= MAX_VALUES_BYTES)
        };
        Some(AuditValues {
            changed_at: time.into(),
            values: shown.filter(fits).unwrap_or(Values::Omitted {
                values_omitted: true,
            }),
            expires_at: None,
        })
    }
}
