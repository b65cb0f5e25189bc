//! The body of a write.

use serde_json::value::RawValue;

use super::{
    Attributes, Countries, Problem, Ttl,
    json::{self, Member},
};

pub const MAX_BODY_BYTES: usize = 256 * 1024;

#[derive(Debug)]
pub struct Update {
    pub attributes: Attributes,
    /// The attributes' names, for the audit line.
    pub names: Vec<String>,
    pub ttl: Option<Ttl>,
}

impl Update {
    pub fn parse(body: &str, countries: &Countries) -> Result<Self, Problem> {
        if body.trim().is_empty() {
            let msg = r#"the body is empty; expected {"user_detail": {…}}"#;
            return Err(Problem::new("missing", msg));
        }
        let (mut detail, mut ttl) = (None, None);
        for member in json::members(json::parse(body)?)? {
            let within = |problem: Problem| problem.within(&*member.name);
            if is_named(&member, "user_detail")? {
                detail = Some(user_detail(member.value, countries).map_err(within)?);
            } else if is_named(&member, "ttl")? {
                ttl = Ttl::from_json(member.value).map_err(within)?;
            } else {
                // Ignored, but held to the same limits.
                member.write(1, &mut String::new())?;
            }
        }
        let (attributes, names) = detail.ok_or_else(|| {
            Problem::new("missing", "user_detail is required").within("user_detail")
        })?;
        Ok(Self {
            attributes,
            names,
            ttl,
        })
    }
}

fn user_detail(
    object: &RawValue,
    countries: &Countries,
) -> Result<(Attributes, Vec<String>), Problem> {
    let mut text = String::from('{');
    let mut names = Vec::new();
    for member in json::members(object)? {
        if is_named(&member, "country_code")? {
            let code = countries
                .normalise(member.value)
                .map_err(|p| p.within("country_code"))?;
            let Some(code) = code else { continue };
            json::separate(&mut text);
            text.extend([r#""country_code":""#, &code, "\""]);
        } else {
            json::separate(&mut text);
            member.write(2, &mut text)?;
        }
        names.push(member.name);
    }
    text.push('}');
    Ok((Attributes(text.into()), names))
}

/// A near miss, such as `countryCode`, is refused: it would silently miss its purpose.
fn is_named(member: &Member, name: &str) -> Result<bool, Problem> {
    fn letters(name: &str) -> impl Iterator<Item = u8> {
        let kept = name.bytes().filter(|byte| !matches!(byte, b'_' | b'-'));
        kept.map(|byte| byte.to_ascii_lowercase())
    }
    if member.name != name && letters(&member.name).eq(letters(name)) {
        let msg = format_args!("this key would have no effect; spell it {name}");
        return Err(Problem::new("misspelled_key", msg).within(&*member.name));
    }
    Ok(member.name == name)
}
