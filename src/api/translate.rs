//! `POST /translate`, which OSDU's Search service calls to get the query that limits what a user
//! finds. The sidecar forwards it to the Policy Service, and adds a filter from OPA to the result.

use std::sync::Arc;

use http::{HeaderValue, Request, StatusCode, header};
use hyper::body::Incoming;

use super::{
    error::ApiError,
    reply::{self, Reply},
    request::{self, RequestContext},
    user_api::UserApi,
};
use crate::{
    auth::{self, Token},
    proxy::Proxy,
    search::SearchFilter,
};

pub struct Translator {
    pub proxy: Arc<Proxy>,
    pub filter: SearchFilter,
}

impl Translator {
    pub(super) async fn translate(
        &self,
        api: &UserApi,
        mut request: Request<Incoming>,
        context: &RequestContext,
    ) -> Result<Reply, ApiError> {
        let partitions = request::partition_list(request.headers())?;
        let token = Token::from_headers(request.headers()).map_err(auth::Error::from)?;
        api.reader(&token, &partitions[0], context).await?;
        let token = token.as_text().map_err(auth::Error::from)?.to_owned();

        // The response is parsed here, so it must not be compressed.
        let identity = HeaderValue::from_static("identity");
        request
            .headers_mut()
            .insert(header::ACCEPT_ENCODING, identity);
        let response = self
            .proxy
            .forward(request, context.peer.remote, &context.ids)
            .await?;
        if response.status().as_u16() >= 300 {
            return Ok(response.map(Into::into));
        }
        let filtered = self.filter.apply(response, &token, &partitions).await?;
        Ok(reply::json(StatusCode::OK, filtered))
    }
}
