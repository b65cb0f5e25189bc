//! The rules that a record's attributes must meet: a valid country code, a size limit, and the
//! operator's schema.

use std::collections::BTreeSet;

use serde_json::value::RawValue;

use super::{
    attributes::Attributes,
    json,
    problem::Problem,
    schema::{Completeness, Schema},
};

/// The size limit of a PUT's body. A record from a PATCH or a batch must fit in such a body too.
pub const MAX_BODY_BYTES: usize = 256 * 1024;

#[derive(Clone, Default)]
pub struct Rules {
    pub countries: Countries,
    pub schema: Option<Schema>,
}

impl Rules {
    /// Validates a `user_detail` object, and returns it in the compact form that is stored.
    pub(super) fn validate(&self, object: &RawValue) -> Result<Attributes, Problem> {
        self.validate_as(object, Completeness::Whole)
    }

    /// An override has only some of a record's attributes, and `null` for one that it removes.
    pub(super) fn validate_override(&self, object: &RawValue) -> Result<Attributes, Problem> {
        let attributes = self.validate_as(object, Completeness::Partial)?;
        if attributes == Attributes::empty() {
            return Err(Problem::new(
                "too_short",
                "an override needs at least one attribute",
            ));
        }
        Ok(attributes)
    }

    fn validate_as(
        &self,
        object: &RawValue,
        completeness: Completeness,
    ) -> Result<Attributes, Problem> {
        let mut text = String::with_capacity(object.get().len());
        text.push('{');
        for member in json::members(object)? {
            let is_removal = completeness == Completeness::Partial && member.value.get() == "null";
            if member.is_named("country_code")? && !is_removal {
                let code = self.countries.normalise(member.value);
                let Some(code) = code.map_err(|problem| problem.within("country_code"))? else {
                    continue;
                };
                json::push_comma(&mut text);
                text.extend([r#""country_code":""#, &code, "\""]);
            } else {
                json::push_comma(&mut text);
                member.write(2, &mut text)?;
            }
        }
        text.push('}');
        if text.len() + r#"{"user_detail":}"#.len() > MAX_BODY_BYTES {
            let msg = format_args!("the record would be over {MAX_BODY_BYTES} bytes");
            return Err(Problem::new("too_long", msg));
        }
        let attributes = Attributes(text.into());
        if let Some(schema) = &self.schema {
            schema.check(&attributes, completeness)?;
        }
        Ok(attributes)
    }
}

/// The country codes that a write may use: ISO 3166-1 alpha-2, and the operator's extras.
#[derive(Clone, Debug, Default)]
pub struct Countries {
    extra: BTreeSet<String>,
}

impl Countries {
    pub fn with_extra(codes: &[String]) -> Result<Self, String> {
        let mut extra = BTreeSet::new();
        for code in codes {
            if code.len() != 2 || !code.bytes().all(|byte| byte.is_ascii_alphabetic()) {
                return Err(format!(
                    "expected two-letter codes such as XK, not {code:?}"
                ));
            }
            extra.insert(code.to_ascii_uppercase());
        }
        Ok(Self { extra })
    }

    /// Returns the code in capitals, which is what policies compare against, or `None` for `null`.
    fn normalise(&self, value: &RawValue) -> Result<Option<String>, Problem> {
        let written: Option<String> = serde_json::from_str(value.get())
            .map_err(|_| Problem::new("string_type", "expected a string, such as \"US\""))?;
        let Some(code) = written.map(|code| code.trim().to_ascii_uppercase()) else {
            return Ok(None);
        };
        if rust_iso3166::from_alpha2(&code).is_some() || self.extra.contains(&code) {
            return Ok(Some(code));
        }
        let msg = match code.as_str() {
            "UK" => "UK is not an ISO 3166-1 alpha-2 code; the United Kingdom is GB",
            _ => "expected an ISO 3166-1 alpha-2 country code, such as \"US\"",
        };
        Err(Problem::new("country_alpha2", msg))
    }
}
