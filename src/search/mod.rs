//! Narrows the query that the Policy Service gives Search, with a clause from the pod's OPA.

mod clause;
mod opa;
mod translation;

use std::time::Duration;

use bytes::Bytes;
pub use clause::{Clause, ClauseError};
use http::Response;
use hyper::body::Body;
pub use opa::{Opa, OpaError, RuleInput};
pub use translation::TranslationError;
use translation::Translations;

use crate::{
    config::Rule,
    ops::{ClauseCounts, ClauseKind, Metrics},
    record::Partition,
};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Translation(#[from] TranslationError),
    #[error(transparent)]
    Clause(#[from] ClauseError),
}

pub struct SearchFilter {
    rule: Rule,
    opa: Opa,
    translations: Translations,
    counts: ClauseCounts,
}

impl SearchFilter {
    pub fn new(rule: Rule, opa: Opa, timeout: Duration, metrics: &Metrics) -> Self {
        Self {
            rule,
            opa,
            translations: Translations::new(timeout),
            counts: metrics.search_clauses(),
        }
    }

    /// `reply` is upstream's 2xx.
    pub async fn narrow(
        &self,
        reply: Response<impl Body<Data = Bytes> + Unpin>,
        token: &str,
        partitions: &[Partition],
    ) -> Result<Bytes, Error> {
        let translation = self.translations.receive(reply).await?;
        let mut clauses = Vec::new();
        for partition in partitions {
            let clause = Clause::of(&self.opa, &self.rule, RuleInput { partition, token }).await;
            self.count(&clause);
            clauses.push(clause?);
        }
        Ok(translation.narrowed_by(&clauses))
    }

    fn count(&self, clause: &Result<Clause, ClauseError>) {
        self.counts.count(match clause {
            Ok(clause) => match clause.query_type() {
                "match_all" => ClauseKind::MatchAll,
                "match_none" => ClauseKind::MatchNone,
                _ => ClauseKind::Other,
            },
            Err(ClauseError::Undefined(_) | ClauseError::LookupFailed(..)) => ClauseKind::Undefined,
            Err(ClauseError::NotAQuery(_) | ClauseError::Opa(OpaError::Evaluation { .. })) => {
                ClauseKind::Invalid
            }
            Err(ClauseError::Opa(_)) => return,
        });
    }
}
