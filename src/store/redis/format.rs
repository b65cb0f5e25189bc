//! The Redis commands that read and write a user record (stored format 1 in `docs/stores.md`).

use std::time::{Duration, Instant, UNIX_EPOCH};

use fred::types::{self, Expiration, Value};

use super::connection::Cmd;
use crate::{
    record::{
        Expiry, Key, Record,
        stored::{self, Unreadable},
    },
    store::{
        backend::{Change, Write, ttl_from_millis},
        safeguard::Safeguard,
    },
};

/// How often a record is read before giving up, if each read is [`ReadOutcome::Torn`].
pub(super) const MAX_READ_ATTEMPTS: usize = 8;
/// This is subtracted from an absolute expiry, in case the server's clock is behind ours.
const CLOCK_SKEW_MARGIN: Duration = Duration::from_millis(250);

/// Runs the command in `ARGV[2..]` if the key still has the value `ARGV[1]`, which is empty for a
/// missing key, and replies with the key's TTL. Otherwise it replies with nil. Redis freezes its
/// clock during a script, so the key cannot expire midway and be written back with no expiry.
///
/// After a `DEL` it replies as `DEL` did, so that the writer can tell when nothing was replicated.
/// It then leaves the key alone. In a Cluster slot that is migrating, a missing key belongs to the
/// other node, so touching it would fail the script.
const COMPARE_AND_SET: &str = "\
if ARGV[1] ~= '*' and (redis.call('GET', KEYS[1]) or '') ~= ARGV[1] then return nil end
local done = redis.pcall(ARGV[2], KEYS[1], unpack(ARGV, 3))
if type(done) == 'table' and done.err then return done end
if ARGV[2] == 'DEL' then return done end
return math.max(redis.call('PTTL', KEYS[1]), 1)";

/// Reads the value between two reads of its TTL, which reveal a write in between. `MULTI` or a
/// script would be atomic, but would need more permissions.
pub(super) fn read(key: impl Into<types::Key>) -> [Cmd; 3] {
    let key = key.into();
    [Cmd::Pttl, Cmd::Get, Cmd::Pttl].map(|command| command(key.clone()))
}

/// The meaning of the replies to [`read`].
pub(super) enum ReadOutcome {
    Absent,
    /// Holds the record, and the raw value that it was parsed from.
    Present(Record, Value),
    /// The two TTLs do not match, so the value may belong to a different write than the TTL.
    Torn,
}

impl ReadOutcome {
    pub fn parse(replies: &[Value], sent: Instant, is_record: bool) -> Result<Self, Unreadable> {
        const MAX_DRIFT_MILLIS: i64 = 20;
        let present = |value: &Value, ttl: Duration| {
            let record = Record {
                attributes: stored::from_envelope(value.as_bytes().unwrap_or_default())?,
                expires: sent + ttl,
            };
            Ok(Self::Present(record, value.clone()))
        };
        match replies {
            [_, Value::Null, _] => Ok(Self::Absent),
            [Value::Integer(-1), _, Value::Integer(-1)] if is_record => Err(Unreadable::NoExpiry),
            [Value::Integer(-1), value, Value::Integer(-1)] => present(value, Expiry::LONGEST),
            [Value::Integer(before), value, Value::Integer(after @ 0..)]
                if (0..=MAX_DRIFT_MILLIS).contains(&before.saturating_sub(*after)) =>
            {
                present(value, ttl_from_millis(after.unsigned_abs()))
            }
            _ => Ok(Self::Torn),
        }
    }
}

/// Tests whether the server supports `PXAT`, which came with Redis 6.2. It changes nothing.
pub(super) fn probe_pxat(probe: &Key) -> Cmd {
    Cmd::new("SET", [probe.as_str(), "", "XX", "PXAT", "1"])
}

/// Returns an expiry as an option of `SET` and its number.
///
/// `max_delay` is given for a server without `PXAT`. An absolute expiry is then sent as a TTL, which
/// starts when the write arrives, so it is shortened by the longest time that this may take.
fn expiry_option(expiry: Expiry, max_delay: Option<Duration>) -> Option<(&'static str, i64)> {
    let millis = |time: Duration, margin| time.saturating_sub(margin).as_millis().max(1) as i64;
    Some(match (expiry, max_delay) {
        (Expiry::Never, _) => return None,
        (Expiry::After(ttl), _) => ("EX", ttl.seconds().into()),
        (expiry, Some(max_delay)) => ("PX", millis(expiry.remaining(), max_delay)),
        (Expiry::At(end), None) => {
            let end = end.duration_since(UNIX_EPOCH).unwrap_or_default();
            ("PXAT", millis(end, CLOCK_SKEW_MARGIN))
        }
    })
}

pub(super) fn set(write: &Write, max_delay: Option<Duration>) -> Cmd {
    let expiry = expiry_option(write.expiry, max_delay).map(|option| match option {
        ("EX", seconds) => Expiration::EX(seconds),
        ("PX", millis) => Expiration::PX(millis),
        (_, end) => Expiration::PXAT(end),
    });
    let value = stored::to_envelope(&write.attributes);
    Cmd::Set(write.key.as_str().into(), value.into(), expiry)
}

/// Applies `change` if the key still holds `expected`. Otherwise the reply is nil.
pub(super) fn compare_and_set(
    key: &Key,
    expected: Option<Value>,
    change: &Change,
    max_delay: Option<Duration>,
) -> Cmd {
    let is_conditional = Safeguard::CompareAndSet.is_on();
    let is_new = expected.is_none();
    // No readable value is empty or `*`, so the script can give those two a meaning.
    let expected = if is_conditional {
        expected.unwrap_or("".into())
    } else {
        "*".into()
    };
    let script = |then: &[&str]| {
        let start = [
            COMPARE_AND_SET.into(),
            "1".into(),
            key.as_str().into(),
            expected,
        ];
        let then = then.iter().map(|&word| word.into());
        Cmd::Custom("EVAL", start.into_iter().chain(then).collect())
    };
    let Change::Write(attributes, expiry) = change else {
        return script(&["DEL"]);
    };
    let value = stored::to_envelope(attributes);
    let options = match expiry.map(|expiry| expiry_option(expiry, max_delay)) {
        Some(Some((unit, number))) => vec![unit.into(), number.to_string()],
        Some(None) => Vec::new(),
        None => vec!["KEEPTTL".into()],
    };
    let options = options.iter().map(String::as_str);
    // Creating a record needs no script, so it works without the permission for EVAL.
    if is_new && is_conditional && expiry.is_some() {
        let arguments = [key.as_str(), &value, "NX"].into_iter().chain(options);
        return Cmd::Custom("SET", arguments.map(Value::from).collect());
    }
    let set: Vec<_> = ["SET", &value].into_iter().chain(options).collect();
    script(&set)
}
