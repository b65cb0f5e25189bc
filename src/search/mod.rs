//! Applies the access rule to searches.
//!
//! OSDU's Search service gets an Elasticsearch query from the Policy Service's `/translate`, and
//! finds only what that query matches. The sidecar adds a filter clause to the query, which the
//! pod's OPA computes from the caller's attributes.

mod clause;
mod opa;
mod translation;

use std::time::Duration;

use bytes::Bytes;
pub use clause::{Clause, ClauseError, sibling_rule};
use http::Response;
use hyper::body::Body;
pub use opa::{Opa, OpaError, RuleInput};
pub use translation::TranslationError;
use translation::TranslationReader;

use crate::{
    config::SearchRule,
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
    rule: SearchRule,
    opa: Opa,
    reader: TranslationReader,
    counts: ClauseCounts,
}

impl SearchFilter {
    pub fn new(rule: SearchRule, opa: Opa, timeout: Duration, metrics: &Metrics) -> Self {
        Self {
            rule,
            opa,
            reader: TranslationReader::new(timeout),
            counts: metrics.search_clauses(),
        }
    }

    /// Returns the query in the Policy Service's 2xx `response`, with one clause for each partition.
    pub async fn apply(
        &self,
        response: Response<impl Body<Data = Bytes> + Unpin>,
        token: &str,
        partitions: &[Partition],
    ) -> Result<Bytes, Error> {
        let translation = self.reader.read(response).await?;
        let mut clauses = Vec::new();
        for partition in partitions {
            let clause =
                Clause::evaluate(&self.opa, &self.rule, RuleInput { partition, token }).await;
            self.count_result(&clause);
            clauses.push(clause?);
        }
        Ok(translation.with_filter(&clauses))
    }

    fn count_result(&self, clause: &Result<Clause, ClauseError>) {
        self.counts.count(match clause {
            Ok(clause) => match clause.query_type() {
                "match_all" => ClauseKind::MatchAll,
                "match_none" => ClauseKind::MatchNone,
                _ => ClauseKind::Other,
            },
            Err(ClauseError::Undefined(_) | ClauseError::LookupFailed(..)) => ClauseKind::Undefined,
            Err(
                ClauseError::InvalidVisible { .. }
                | ClauseError::NotAQuery(_)
                | ClauseError::Unreadable(_)
                | ClauseError::EmptyBool(_)
                | ClauseError::Opa(OpaError::Evaluation { .. }),
            ) => ClauseKind::Invalid,
            Err(ClauseError::Opa(_)) => return,
        });
    }
}
