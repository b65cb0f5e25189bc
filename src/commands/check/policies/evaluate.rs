//! Asks OPA for the values of one partition's rules.

use serde_json::Value;

use crate::{
    record::UserId,
    search::{Opa, OpaError, RuleInput},
};

/// Evaluates one partition's rules for one user.
pub struct Policies<'a> {
    pub opa: Opa,
    pub input: RuleInput<'a>,
    pub user: Option<&'a UserId>,
}

impl Policies<'_> {
    /// Returns `None` if the rule is undefined.
    pub async fn evaluate(
        &self,
        rule: &str,
        extra_input: &[(&str, Value)],
    ) -> Result<Option<Value>, OpaError> {
        // The `userattributes` module from OSDU's own guide needs `xuserid`.
        let user = self.user.map(|user| ("xuserid", user.as_str().into()));
        let extra_input: Vec<_> = extra_input.iter().cloned().chain(user).collect();
        let value = self.opa.evaluate(rule, self.input, &extra_input).await?;
        Ok(value.map(|json| serde_json::from_str(json.get()).unwrap_or_default()))
    }

    pub async fn is_defined(&self, rule: &str) -> Result<bool, OpaError> {
        Ok(self.evaluate(rule, &[]).await?.is_some())
    }

    pub fn advice_to_load(&self, module: &str) -> String {
        let partition = self.input.partition;
        format!(
            "Run `policy-sidecar policy init DIR --partition={partition}` with a new DIR, put your \
            rule there, and run `policy-sidecar policy push DIR`. Or load the output of \
            `policy-sidecar rego --partition={partition} --module {module}` into OPA."
        )
    }
}
