//! What is sent to Entitlements: a caller's own question, or a probe that stands for no one.

use http::{HeaderMap, HeaderValue, header::AUTHORIZATION};

use crate::{
    auth::{
        caller::{Caller, PARTITION_HEADER},
        error::BadToken,
        token::{is_ordinary, is_token_byte},
    },
    ops::{CORRELATION_ID, Span},
    record::Partition,
};

const SCHEME: &[u8] = b"Bearer ";

pub(super) struct Inquiry {
    authorization: HeaderValue,
    pub partition: Partition,
    /// The correlation id, and the trace.
    ids: HeaderMap,
}

impl Inquiry {
    pub fn of(caller: Caller, span: &Span) -> Result<Self, BadToken> {
        let mut ids = HeaderMap::from_iter([(CORRELATION_ID, caller.correlation_id.clone())]);
        span.inject_headers(&mut ids);
        Ok(Self {
            authorization: caller.token.to_header()?,
            partition: caller.partition.clone(),
            ids,
        })
    }

    /// A working Entitlements answers it with 401.
    pub fn probe(partition: Partition) -> Self {
        Self {
            authorization: HeaderValue::from_static("Bearer policy-sidecar-probe"),
            partition,
            ids: HeaderMap::from_iter([(
                CORRELATION_ID,
                HeaderValue::from_static("policy-sidecar-probe"),
            )]),
        }
    }

    /// A probe that has this token's length and odd bytes, and nothing else of it.
    pub fn lookalike(&self, partition: Partition) -> Option<Self> {
        let blank = |&byte: &u8| if is_token_byte(byte) { b'x' } else { byte };
        let header = SCHEME.iter().copied().chain(self.token().iter().map(blank));
        Some(Self {
            authorization: header.collect::<Vec<_>>().try_into().ok()?,
            ..Self::probe(partition)
        })
    }

    pub fn has_ordinary_token(&self) -> bool {
        is_ordinary(self.token())
    }

    fn token(&self) -> &[u8] {
        &self.authorization.as_bytes()[SCHEME.len()..]
    }

    pub fn headers(&self) -> HeaderMap {
        let partition = HeaderValue::from_str(self.partition.as_str());
        let partition = partition.expect("a partition id is a valid header value");
        let mut headers = self.ids.clone();
        headers.insert(AUTHORIZATION, self.authorization.clone());
        headers.insert(PARTITION_HEADER, partition);
        headers
    }
}
