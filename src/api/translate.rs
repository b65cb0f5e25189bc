//! Search's `/translate`: the Policy Service's query, narrowed for its caller.

use std::{sync::Arc, time::Instant};

use http::{HeaderValue, Request, StatusCode, header};
use hyper::body::Incoming;

use super::{
    failure::Failure,
    partitions,
    reply::{self, Reply},
    user_api::UserApi,
};
use crate::{
    auth::{self, Token},
    ops::{AuthState, RequestIds},
    proxy::{Proxy, Remote},
    search::SearchFilter,
};

pub struct Translator {
    pub user_api: Arc<UserApi>,
    pub proxy: Arc<Proxy>,
    pub narrowing: SearchFilter,
}

impl Translator {
    pub async fn translate(
        &self,
        mut request: Request<Incoming>,
        remote: Remote,
        auth_state: &AuthState,
        ids: &RequestIds,
        received: Instant,
    ) -> Result<Reply, Failure> {
        let partitions = partitions::several(request.headers())?;
        let token = Token::of(request.headers()).map_err(auth::Error::from)?;
        let caller = self.user_api.caller(&token, &partitions[0], ids, received);
        self.user_api.auth.reader(caller).await?;
        auth_state.set_verified();
        let token = token.as_text().map_err(auth::Error::from)?.to_owned();

        let plain = HeaderValue::from_static("identity");
        request.headers_mut().insert(header::ACCEPT_ENCODING, plain);
        let translation = self.proxy.forward(request, remote, ids).await?;
        if translation.status().as_u16() >= 300 {
            return Ok(translation.map(Into::into));
        }
        let narrowed = self.narrowing.narrow(translation, &token, &partitions);
        Ok(reply::json(StatusCode::OK, narrowed.await?))
    }
}
