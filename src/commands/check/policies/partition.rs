//! One partition's modules in the pod's OPA, as one caller meets them.

use serde_json::Value;

use crate::{
    record::UserId,
    search::{Opa, OpaError, RuleInput},
};

pub struct Policies<'a> {
    pub opa: Opa,
    pub question: RuleInput<'a>,
    pub user: Option<&'a UserId>,
}

impl Policies<'_> {
    pub async fn is_defined(&self, rule: &str) -> Result<bool, OpaError> {
        Ok(self.value(rule, &[]).await?.is_some())
    }

    pub async fn value(
        &self,
        rule: &str,
        more: &[(&str, Value)],
    ) -> Result<Option<Value>, OpaError> {
        // The helper in OSDU's guide needs it.
        let user = self.user.map(|user| ("xuserid", user.as_str().into()));
        let more: Vec<_> = more.iter().cloned().chain(user).collect();
        let value = self.opa.evaluate(rule, self.question, &more).await?;
        Ok(value.map(|json| serde_json::from_str(json.get()).unwrap_or_default()))
    }

    pub fn load(&self, module: &str) -> String {
        format!(
            "Load what `policy-sidecar rego --partition={} --module {module}` prints.",
            self.question.partition
        )
    }
}
