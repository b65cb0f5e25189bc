//! Stored format 1 in Redis: a record's commands, and what their replies mean.

use std::time::{Duration, Instant, UNIX_EPOCH};

use fred::types::{self, Expiration, Value};

use super::command::Command;
use crate::{
    record::{
        Expiry, Key, Record,
        stored::{self, Unreadable},
    },
    store::{
        backend::{Change, Write, millis_left},
        safeguard::Safeguard,
    },
};

/// Of one record that keeps [`Found::Changing`].
pub(super) const MAX_READS: usize = 8;
/// A clock that is a little behind ours must not push an `expires_at` later.
const CLOCK_SLACK: Duration = Duration::from_millis(250);

/// Replies with the key's life, or with nil if it is no longer as it was read. Redis stops its
/// clock for a script, so the key cannot expire midway and be written back with no expiry.
const CHANGE: &str = "\
if ARGV[1] ~= '' and redis.call('GET', KEYS[1]) ~= ARGV[1] then return nil end
local done = redis.pcall(ARGV[2], KEYS[1], unpack(ARGV, 3))
if type(done) == 'table' and done.err then return done end
return math.max(redis.call('PTTL', KEYS[1]), 1)";

/// `MULTI` and scripts need more rights, so the value is read between two readings of its life.
pub(super) fn read(key: impl Into<types::Key>) -> [Command; 3] {
    let key = key.into();
    [Command::Pttl, Command::Get, Command::Pttl].map(|command| command(key.clone()))
}

/// What [`read`] found.
pub(super) enum Found {
    Nothing,
    /// With the value as it is stored.
    Record(Record, Value),
    /// The two lives differ by more than the time between them, so a write came in the middle.
    Changing,
}

impl Found {
    pub fn of(replies: &[Value], sent: Instant) -> Result<Self, Unreadable> {
        const MAX_DRIFT_MILLIS: i64 = 20;
        match replies {
            [_, Value::Null, _] => Ok(Self::Nothing),
            [Value::Integer(-1), _, Value::Integer(-1)] => Err(Unreadable::NoExpiry),
            [Value::Integer(before), value, Value::Integer(after @ 0..)]
                if (0..=MAX_DRIFT_MILLIS).contains(&before.saturating_sub(*after)) =>
            {
                let record = Record {
                    attributes: stored::from_envelope(value.as_bytes().unwrap_or_default())?,
                    expires: sent + millis_left(after.unsigned_abs()),
                };
                Ok(Self::Record(record, value.clone()))
            }
            _ => Ok(Self::Changing),
        }
    }
}

/// It changes nothing, and fails before Redis 6.2.
pub(super) fn try_end_time(probe: &Key) -> Command {
    Command::new("SET", [probe.as_str(), "", "XX", "PXAT", "1"])
}

/// A server that takes no end time counts a life from when the write arrives, up to `transit` from now.
pub(super) fn set(write: &Write, transit: Option<Duration>) -> Command {
    let millis = |time: Duration, less| time.saturating_sub(less).as_millis().max(1) as i64;
    let life = match (write.expiry, transit) {
        (Expiry::After(ttl), _) => Expiration::EX(ttl.seconds().into()),
        (life, Some(transit)) => Expiration::PX(millis(life.remaining(), transit)),
        (Expiry::At(end), None) => {
            let end = end.duration_since(UNIX_EPOCH).unwrap_or_default();
            Expiration::PXAT(millis(end, CLOCK_SLACK))
        }
    };
    let value = stored::to_envelope(&write.attributes);
    Command::Set(write.key.as_str().into(), value.into(), life)
}

/// Its reply is nil unless the key still holds `seen`.
pub(super) fn change(key: &Key, seen: Option<Value>, change: &Change) -> Command {
    let is_conditional = Safeguard::Condition.is_on();
    let is_new = seen.is_none();
    let seen = seen.filter(|_| is_conditional).unwrap_or("".into());
    let script = |then: &[&str]| {
        let start = [CHANGE.into(), "1".into(), key.as_str().into(), seen];
        let then = then.iter().map(|&word| word.into());
        Command::Other("EVAL", start.into_iter().chain(then).collect())
    };
    let Change::Write(attributes, ttl) = change else {
        return script(&["DEL"]);
    };
    let value = stored::to_envelope(attributes);
    match ttl.map(|ttl| ttl.seconds().to_string()) {
        // This much needs no script, and so no more rights.
        Some(seconds) if is_new && is_conditional => {
            Command::new("SET", [key.as_str(), &value, "NX", "EX", &seconds])
        }
        Some(seconds) => script(&["SET", &value, "EX", &seconds]),
        None => script(&["SET", &value, "KEEPTTL"]),
    }
}
