//! Checks the environment variables that the AWS SDK reads for itself.
//!
//! The SDK trims none of them, and silently ignores most bad ones. For example, an endpoint in
//! quotes sends every call to AWS itself, where a table of the same name may hold other records.

use std::env;

use super::{
    mangling::{Mangling, may_be_base64},
    parse,
    values::BadSetting,
};

pub fn check_variables() -> Result<(), BadSetting> {
    if env::var_os("AWS_REGION").is_some() {
        check("AWS_REGION", region)?;
    } else {
        check("AWS_DEFAULT_REGION", region)?;
    }
    check("AWS_ENDPOINT_URL", endpoint)?;
    check("AWS_ENDPOINT_URL_DYNAMODB", endpoint)?;
    check("AWS_ACCESS_KEY_ID", unmangled)?;
    check("AWS_SECRET_ACCESS_KEY", unmangled)?;
    check("AWS_SESSION_TOKEN", |token| unmangled(token.trim()))
}

fn check(variable: &str, validate: fn(&str) -> Result<(), String>) -> Result<(), BadSetting> {
    let result = match env::var(variable) {
        Ok(text) => validate(&text),
        Err(env::VarError::NotUnicode(_)) => Err("expected UTF-8 text".into()),
        Err(env::VarError::NotPresent) => Ok(()),
    };
    result.map_err(|problem| BadSetting::for_variable(variable, problem))
}

fn unmangled(text: &str) -> Result<(), String> {
    match Mangling::detect(text.trim()) {
        _ if text.trim().is_empty() => Ok(()),
        Some(mangling) => Err(mangling.to_string()),
        None if text != text.trim() => Err(
            "the value has a space or a line end around it, which the AWS SDK does not strip; remove it".into(),
        ),
        None => Ok(()),
    }
}

fn region(text: &str) -> Result<(), String> {
    unmangled(text)?;
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
    if !(1..=32).contains(&text.len()) || !text.chars().all(is_allowed) {
        return Err("expected a region such as us-east-1".into());
    }
    if may_be_base64(text) {
        return Err(Mangling::Base64.to_string());
    }
    Ok(())
}

fn endpoint(text: &str) -> Result<(), String> {
    unmangled(text)?;
    if !text.trim().is_empty() {
        parse::http_url(text)?;
    }
    Ok(())
}
