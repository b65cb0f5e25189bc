//! Detects values that an env file, a Secret, a template or a paste has changed.
//!
//! Nearly any text is a valid key prefix, group, claim or audience, so such a value would silently
//! change who has access. It is reported and never repaired, because an older pod of the same
//! rollout would read it differently.

use super::parse;

/// No message repeats the value, which may be a secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Mangling {
    #[error("the value is a key, a certificate or a token, which does not belong in this setting")]
    Secret,
    #[error("the value is a URL with a password, which belongs only in SIDECAR_STORE_URL")]
    UrlWithPassword,
    #[error(
        "the value has quotes, which Docker and Kubernetes env files do not strip; remove them"
    )]
    Quotes,
    #[error("the value has a # comment, which env files and YAML blocks do not strip; remove it")]
    Comment,
    #[error(
        "the value is what a template prints for a missing one; give a value, or leave it empty"
    )]
    Null,
    #[error(
        "the value has a variable or a template that was not expanded; Kubernetes expands only \
        $(NAME), only in env and args, and only if NAME is defined earlier"
    )]
    Unexpanded,
    #[error(
        "the value includes a NAME= prefix; give only what follows the =, one setting per line"
    )]
    Assignment,
    #[error(
        "the value has an invisible character, or ends in a literal \\n or \\r; remove it where the value is defined"
    )]
    InvisibleCharacter,
    #[error("the value is a number that Helm has rounded; put it in quotes in the values file")]
    RoundedNumber,
    #[error("the value looks like undecoded base64; a Secret's stringData takes plain text")]
    Base64,
}

const QUOTES: [char; 7] = ['"', '\'', '`', '“', '”', '‘', '’'];

impl Mangling {
    /// Returns the first sign of mangling that is certain enough to refuse the value.
    pub fn detect(text: &str) -> Option<Self> {
        let items = || text.split([',', '\n']).map(str::trim);
        let signs = [
            (Self::Secret, is_key_or_token(text)),
            (Self::Quotes, items().any(is_quoted)),
            (Self::Comment, has_comment(text)),
            (Self::Null, is_null(text)),
            (Self::Unexpanded, has_variable(text)),
            (Self::Assignment, items().any(has_assignment)),
            (Self::InvisibleCharacter, has_invisible_character(text)),
            (Self::UrlWithPassword, has_url_with_password(text)),
            (Self::RoundedNumber, items().any(is_rounded_number)),
            (Self::Base64, is_base64(text)),
        ];
        let first = signs.into_iter().find(|(_, is_present)| *is_present);
        first.map(|(mangling, _)| mangling)
    }
}

/// Says what may be wrong with a password that Redis refused, without showing any of it.
pub fn password_warning(password: &str) -> Option<String> {
    if password.contains('\n') {
        Some("it has more than one line".into())
    } else if password != password.trim() {
        Some("it begins or ends with a space".into())
    } else if password.contains("PASSWORD=") {
        Some(Mangling::Assignment.to_string())
    } else if may_be_base64(password) {
        Some(Mangling::Base64.to_string())
    } else {
        Mangling::detect(password).map(|mangling| mangling.to_string())
    }
}

pub fn is_secret(text: &str) -> bool {
    is_key_or_token(text) || has_url_with_password(text)
}

/// Whether all of `text` is a placeholder. A password may contain such characters by chance.
pub fn is_placeholder(text: &str) -> bool {
    let name = [("$(", ")"), ("${", "}")]
        .iter()
        .find_map(|(open, close)| text.strip_prefix(open)?.strip_suffix(close));
    name.is_some_and(|name| name.len() > 1 && name.chars().all(is_name_character))
        || ["<nil>", "<no value>", "%!s(<nil>)"].contains(&text)
        || (text.starts_with("{{") && text.ends_with("}}"))
}

/// Whether `text` decodes to one printable word. Without padding, a real name may do so by chance.
pub fn may_be_base64(text: &str) -> bool {
    text.len() >= 8 && is_printable_word(&decode_base64(text))
}

fn is_base64(text: &str) -> bool {
    let bytes = decode_base64(text);
    is_printable_word(&bytes) && (text.ends_with('=') || bytes.ends_with(b"\n"))
}

/// Returns no bytes if `text` is not base64.
fn decode_base64(text: &str) -> Vec<u8> {
    parse::base64(text.trim_matches(QUOTES)).unwrap_or_default()
}

fn is_printable_word(bytes: &[u8]) -> bool {
    let word = bytes.trim_ascii_end();
    !word.is_empty() && word.iter().all(u8::is_ascii_graphic)
}

fn is_key_or_token(text: &str) -> bool {
    // In a JWT, the header and the claims both begin with `eyJ`, which is base64 for `{"`.
    let has_pem_or_jwt = |text: &str| {
        let after_header = text.split_once("eyJ").map_or("", |(_, rest)| rest);
        text.contains("-----BEGIN") || after_header.contains(".eyJ")
    };
    let decoded = decode_base64(text);
    has_pem_or_jwt(text) || str::from_utf8(&decoded).is_ok_and(has_pem_or_jwt) || is_der(&decoded)
}

/// Whether `bytes` is a DER sequence of exactly the length that it declares.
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

fn has_url_with_password(text: &str) -> bool {
    text.split("://").skip(1).any(|rest| {
        let authority = rest.split(['/', ',']).next().unwrap_or_default();
        let login = authority.rsplit_once('@').map_or("", |(login, _)| login);
        login.contains(':')
    })
}

fn is_quoted(item: &str) -> bool {
    !is_comment_line(item) && (item.starts_with(QUOTES) || item.ends_with(QUOTES))
}

fn is_comment_line(line: &str) -> bool {
    line.starts_with("# ")
}

/// A comment on a line of its own is allowed in a list, where it is an item that matches nothing.
/// With a comma it is not allowed, because the words after the comma would become a real item.
fn has_comment(text: &str) -> bool {
    let lines = || text.lines().map(str::trim);
    let is_inline = |line: &str| line.contains(" #") || line.contains("\t#");
    lines().all(is_comment_line)
        || lines().any(|line| line.starts_with('#') && line.contains(','))
        || lines().any(|line| !is_comment_line(line) && is_inline(line))
}

fn is_null(text: &str) -> bool {
    matches!(
        text,
        "null" | "Null" | "NULL" | "nil" | "None" | "undefined"
    ) || matches!(text, "~" | "[]" | "map[]")
        || text.contains("<nil>")
        || text.contains("<no value>")
}

/// A bare `$NAME` counts only in capitals and at the start of a word, so `a$b` is allowed.
fn has_variable(text: &str) -> bool {
    let is_bare_variable = |(at, _): (usize, &str)| {
        let mut words = text[at + 1..].split(|c| !is_name_character(c));
        let name = words.next().unwrap_or_default();
        name.len() > 1
            && name.starts_with(|c: char| c.is_ascii_uppercase())
            && !name.contains(|c: char| c.is_ascii_lowercase())
            && !text[..at].ends_with(|c: char| c.is_ascii_alphanumeric())
    };
    ["$(", "${", "{{"].iter().any(|open| text.contains(open))
        || text.match_indices('$').any(is_bare_variable)
}

fn is_name_character(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

fn has_assignment(item: &str) -> bool {
    const PREFIXES: [&str; 5] = [
        "SIDECAR_",
        "AWS_",
        "CACHE_EXPIRE_",
        "ENTITLEMENTS_",
        "ENABLE_USER_",
    ];
    item.split_whitespace()
        .any(|word| word.contains('=') && PREFIXES.iter().any(|it| word.starts_with(it)))
}

fn has_invisible_character(text: &str) -> bool {
    let is_invisible = |c: char| {
        matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}' | '\u{feff}')
            || (c.is_control() && !c.is_ascii_whitespace())
    };
    text.contains(is_invisible) || text.ends_with("\\n") || text.ends_with("\\r")
}

/// Helm prints the unquoted number 20240101 as `2.0240101e+07`.
fn is_rounded_number(item: &str) -> bool {
    item.contains("e+") && item.parse::<f64>().is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unusual_but_intended_values_are_not_reported() {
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
            assert_eq!(Mangling::detect(text), None, "{text}");
            assert!(!may_be_base64(text), "{text}");
        }
    }
}
