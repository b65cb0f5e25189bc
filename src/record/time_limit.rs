//! Recognises names whose author expects them to limit when a record applies. Only `ttl` and
//! `expires_at` do, so ignoring another would grant access too early or for too long.

/// Names are listed in lower case, without separators. A `*` stands for any ending.
const CLEAR: &str = "ttl* expir* notbefore* notafter* notvalid* nbf startsat startson startat beginsat \
    endsat endson endat* endon enddate* endtime* until* revokeat activefrom* activeuntil*";
const BROAD: &str = "start* begin* effective* activat* ends* duration* lifetime* maxage* \
    deadline* revoke* validfor* from fromdate* fromtime* to todate* totime* end exp expdate* till";
/// These follow `valid`, `active` or `available`.
const BOUNDS: &str =
    "from* after* since* before* until* till* through* thru* to todate* totime* toutc for";

#[derive(Clone, Copy, PartialEq)]
pub enum TimeLimitName {
    /// A name such as `valid_until`, which can hardly mean anything else.
    Clear,
    /// A name such as `start_date`, which may also be a fact about the user.
    Broad,
}

impl TimeLimitName {
    pub fn of(name: &str) -> Option<Self> {
        let name = canonical(name);
        let is_bound_of = |state| {
            name.strip_prefix(state)
                .is_some_and(|rest| is_listed(BOUNDS, rest))
        };
        // A name such as `activated_by` holds a person, whose id may be a number.
        if name.ends_with("edby") {
            None
        } else if is_listed(CLEAR, &name) || is_bound_of("valid") {
            Some(Self::Clear)
        } else if is_listed(BROAD, &name) || is_bound_of("active") || is_bound_of("available") {
            Some(Self::Broad)
        } else {
            None
        }
    }
}

/// Whether a key has the name of a time limit, and a JSON value that could be a time.
pub fn is_time_limit(name: &str, json: &str) -> bool {
    match TimeLimitName::of(name) {
        Some(TimeLimitName::Clear) => !matches!(json, "null" | "true" | "false"),
        Some(TimeLimitName::Broad) => has_number(json),
        None => false,
    }
}

/// Finds `2027` in `"Jan 4 2027"` and `5` in `"PT5M"`, but nothing in an id such as `"INC-42"`.
fn has_number(json: &str) -> bool {
    let mut words = json.split(|c: char| !c.is_alphanumeric() && c != '-');
    words.any(|word| {
        let number = word.trim_start_matches(['-', 'P', 'T']);
        number.starts_with(|c: char| c.is_ascii_digit())
    })
}

fn canonical(name: &str) -> String {
    name.replace(|c: char| !c.is_alphanumeric(), "")
        .to_ascii_lowercase()
}

fn is_listed(list: &str, name: &str) -> bool {
    list.split(' ').any(|item| match item.strip_suffix('*') {
        Some(prefix) => name.starts_with(prefix),
        None => name == item,
    })
}
