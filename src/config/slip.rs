//! What env files, Secrets, templates and pasting do to a value. A slip is named, never undone:
//! an older pod of the same rollout would read the value otherwise.

use base64::{Engine, prelude::BASE64_STANDARD};

/// No message repeats the value, which may be a secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Slip {
    #[error(
        "the value is a key or a certificate itself; save it in a file, and give that file's path \
        to the setting for it"
    )]
    Pem,
    #[error("the value is a token, which belongs in no setting")]
    Token,
    #[error("the value is a URL with a password, which belongs only in SIDECAR_STORE_URL")]
    Login,
    #[error(
        "the value has quotes, which env files for Docker and Kubernetes keep as part of it; remove them"
    )]
    Quotes,
    #[error(
        "the value has a # comment, which env files and YAML blocks keep as part of it; move it out of the value"
    )]
    Comment,
    #[error(
        "the value has a variable or a template that was not expanded; Kubernetes expands only \
        $(NAME), only in env and args, and only for a NAME that is defined before it"
    )]
    Unexpanded,
    #[error(
        "the value is what a template prints for a missing one; give a value, or leave it empty"
    )]
    Missing,
    #[error("the value is a number as Helm rounds it; put it in quotes in the values file")]
    Rounded,
    #[error(
        "the value holds a NAME= of its own; give only what follows the =, one setting to a line"
    )]
    Assignment,
    #[error("the value has an invisible character, or ends in a written \\n or \\r; type it again")]
    Stray,
    #[error(
        "the value looks like base64 that was not decoded; a Secret's stringData takes plain text"
    )]
    Base64,
}

const QUOTES: [char; 7] = ['"', '\'', '`', '“', '”', '‘', '’'];

impl Slip {
    /// The slip that `text` shows beyond reasonable doubt.
    pub fn find(text: &str) -> Option<Self> {
        let base64 = decoded(text);
        let shows = |sign: fn(&str) -> bool| {
            let inner = base64
                .as_deref()
                .and_then(|bytes| str::from_utf8(bytes).ok());
            sign(text) || inner.is_some_and(sign)
        };
        let items = || text.split([',', '\n']).map(str::trim);
        let signs = [
            (Self::Pem, shows(|text| text.contains("-----BEGIN"))),
            (Self::Pem, base64.as_deref().is_some_and(is_der)),
            (Self::Token, shows(has_token)),
            (
                Self::Quotes,
                items().any(|item| !is_comment(item) && is_quoted(item)),
            ),
            (Self::Comment, has_comment(text)),
            (Self::Missing, is_missing(text)),
            (Self::Unexpanded, has_variable(text)),
            (Self::Assignment, items().any(is_assignment)),
            (Self::Stray, has_stray_character(text)),
            (Self::Login, has_login(text)),
            (Self::Rounded, items().any(is_rounded)),
            (
                Self::Base64,
                base64.as_deref().is_some_and(|bytes| {
                    is_plain(bytes) && (text.ends_with('=') || bytes.ends_with(b"\n"))
                }),
            ),
        ];
        signs
            .into_iter()
            .find_map(|(slip, shown)| shown.then_some(slip))
    }

    pub fn is_a_secret(self) -> bool {
        matches!(self, Self::Pem | Self::Token | Self::Login)
    }

    /// As [`Self::find`], with base64 that has no padding, which a real name may resemble.
    pub fn suspect(text: &str) -> Option<Self> {
        let is_base64 = || text.len() >= 8 && decoded(text).is_some_and(|bytes| is_plain(&bytes));
        Self::find(text).or_else(|| is_base64().then_some(Self::Base64))
    }
}

/// A command-line word for a message, unless it is a secret in the wrong place.
pub fn redacted_word(text: &str) -> String {
    match Slip::find(text) {
        Some(slip) if slip.is_a_secret() => "(not shown)".into(),
        _ => format!("{text:?}"),
    }
}

/// What may be wrong with a password that was refused. It says nothing of the password itself.
pub fn password_warning(password: &str) -> Option<String> {
    let name = password.split_once('=').map(|(name, _)| name);
    Some(match Slip::suspect(password) {
        _ if password.contains('\n') => "it has more than one line".into(),
        _ if password != password.trim() => "it begins or ends with a space".into(),
        _ if name.is_some_and(|name| name.contains("PASSWORD")) => Slip::Assignment.to_string(),
        slip => slip?.to_string(),
    })
}

/// Whether all of `text` stands for another value. A password may hold such characters by chance.
pub fn is_placeholder(text: &str) -> bool {
    let name = [("$(", ")"), ("${", "}")]
        .iter()
        .find_map(|(open, close)| text.strip_prefix(open)?.strip_suffix(close));
    name.is_some_and(|name| name.len() > 1 && name.chars().all(is_word))
        || ["<nil>", "<no value>", "%!s(<nil>)"].contains(&text)
        || (text.starts_with("{{") && text.ends_with("}}"))
}

fn is_word(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

fn decoded(text: &str) -> Option<Vec<u8>> {
    let joined: String = text.trim_matches(QUOTES).split_whitespace().collect();
    BASE64_STANDARD.decode(joined).ok()
}

/// A sequence of just the length that it announces.
fn is_der(bytes: &[u8]) -> bool {
    let (length, content) = match bytes {
        [0x30, 0x82, high, low, content @ ..] => (u16::from_be_bytes([*high, *low]), content),
        [0x30, 0x81, length, content @ ..] | [0x30, length, content @ ..] => {
            ((*length).into(), content)
        }
        _ => return false,
    };
    length >= 32 && content.len() == usize::from(length)
}

fn is_plain(bytes: &[u8]) -> bool {
    let line = bytes.trim_ascii_end();
    !line.is_empty() && line.iter().all(u8::is_ascii_graphic)
}

/// A JWT's header and claims both begin with `{"`.
fn has_token(text: &str) -> bool {
    text.split_once("eyJ")
        .is_some_and(|(_, rest)| rest.contains(".eyJ"))
}

fn is_quoted(item: &str) -> bool {
    item.starts_with(QUOTES) || item.ends_with(QUOTES)
}

fn is_comment(line: &str) -> bool {
    line.starts_with("# ")
}

/// A line of its own in a list is one more item, which matches nothing. With a comma, it is several.
fn has_comment(text: &str) -> bool {
    if (text.lines().map(str::trim)).any(|line| line.starts_with('#') && line.contains(',')) {
        return true;
    }
    let mut lines = text
        .lines()
        .map(str::trim)
        .filter(|line| !is_comment(line))
        .peekable();
    lines.peek().is_none() || lines.any(|line| line.contains(" #") || line.contains("\t#"))
}

fn is_missing(text: &str) -> bool {
    [
        "null",
        "Null",
        "NULL",
        "nil",
        "None",
        "undefined",
        "~",
        "[]",
        "map[]",
    ]
    .contains(&text)
        || ["<nil>", "<no value>"]
            .iter()
            .any(|word| text.contains(word))
}

fn has_variable(text: &str) -> bool {
    let is_bare = |(at, _): (usize, &str)| {
        let name = text[at + 1..]
            .split(|c| !is_word(c))
            .next()
            .unwrap_or_default();
        name.len() > 1
            && name.starts_with(|c: char| c.is_ascii_uppercase())
            && !name.contains(|c: char| c.is_ascii_lowercase())
            && !text[..at].ends_with(|c: char| c.is_ascii_alphanumeric())
    };
    ["$(", "${", "{{"].iter().any(|open| text.contains(open))
        || text.match_indices('$').any(is_bare)
}

fn is_assignment(item: &str) -> bool {
    let is_ours = |word: &str| {
        let name = word.split_once('=').map_or("", |(name, _)| name);
        [
            "SIDECAR_",
            "AWS_",
            "CACHE_EXPIRE_",
            "ENTITLEMENTS_",
            "ENABLE_USER_",
        ]
        .iter()
        .any(|start| name.starts_with(start))
    };
    item.split_whitespace().any(is_ours)
}

fn has_stray_character(text: &str) -> bool {
    let is_invisible = |c: char| {
        matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}' | '\u{feff}')
            || (c.is_control() && !c.is_ascii_whitespace())
    };
    text.contains(is_invisible) || text.ends_with("\\n") || text.ends_with("\\r")
}

fn has_login(text: &str) -> bool {
    text.split("://").skip(1).any(|rest| {
        let authority = rest.split(['/', ',']).next().unwrap_or_default();
        authority
            .rsplit_once('@')
            .is_some_and(|(login, _)| login.contains(':'))
    })
}

/// Such as `2.0240101e+07`.
fn is_rounded(item: &str) -> bool {
    item.contains("e+") && item.parse::<f64>().is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_people_mean_is_no_slip() {
        for text in [
            "osdu:test",
            "{osdu}",
            "[test]",
            "#1",
            "it's-live",
            "a$B",
            "$6$salt",
            "none",
            "My App",
            "cognito:username,https://example.com/claims#id",
            "api://5f2c,407408718192.apps.googleusercontent.com",
            "https://a.example:8443,ana@example.com",
            "https://login.example/{tenantid}/v2.0=https://login.example/keys?p=B2C_1",
            "one\n# the portal's\ntwo",
            "[::1]:8191",
        ] {
            assert_eq!(Slip::suspect(text), None, "{text}");
        }
    }
}
