//! The `webhook` command, which injects the sidecar as a Kubernetes mutating admission webhook.

use std::net::SocketAddr;

use anyhow::Context;
use http::{Method, Request, StatusCode};
use hyper::body::Incoming;

use super::process;
use crate::{
    api::{ApiError, Handler, Peer, read_body, reply, reply::Reply},
    config::{self, BadSetting, Flags, Log, Selection, TlsFiles, settings::*},
    inject::{Annotation, Injector, admission},
    ops::log,
    server::{Listener, Tls, shutdown_signal},
};

/// The API server takes objects of up to 3 MiB, and a review may hold two.
const MAX_REVIEW_BYTES: usize = 7 << 20;

const EXAMPLE: &str = "\
Example:
  policy-sidecar webhook --image policy-sidecar:0.2.0 --addr 0.0.0.0:8443 \\
    --tls-cert tls.crt --tls-key tls.key";

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub struct Args {
    /// The sidecar's image
    #[arg(long)]
    image: String,

    /// The address to listen on for the Kubernetes API server
    #[arg(long, value_parser = config::parse::address)]
    addr: SocketAddr,

    /// The default for the annotation policy-sidecar/NAME, for pods that lack it; repeatable
    #[arg(long, value_name = "NAME=VALUE")]
    annotate: Vec<Annotation>,

    #[command(flatten)]
    settings: Flags<Webhook>,
}

struct Webhook(Injector);

impl Selection for Webhook {
    const SETTINGS: &[&Setting] = &[
        SIDECAR_TLS_CERT,
        SIDECAR_TLS_KEY,
        SIDECAR_DRAIN_TIMEOUT,
        SIDECAR_LOG_LEVEL,
        SIDECAR_LOG_FORMAT,
    ];
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let values = &args.settings.values;
    let injector = Injector::new(args.image.parse()?).with_defaults(args.annotate);
    let webhook = Webhook(injector.context("--annotate")?);
    let files = TlsFiles::read(values)?.ok_or_else(|| {
        BadSetting::new(
            SIDECAR_TLS_CERT,
            "not set, and Kubernetes calls webhooks only over TLS",
        )
    })?;
    let tls = Tls::load(files)?;
    let drain_timeout = config::drain_timeout(values)?;
    log::start(Log::read(values)?);
    config::log_warnings(values);
    process::block_on(1, async {
        let shutdown = shutdown_signal()?;
        let mut listener = Listener::bind(args.addr)
            .with_context(|| format!("--addr: cannot listen on {}", args.addr))?;
        listener.tls = Some(tls);
        tracing::info!(webhook = %listener.address, image = args.image, "listening");
        Ok(listener.serve(webhook, shutdown, drain_timeout).await?)
    })
}

impl Webhook {
    async fn route(&self, request: Request<Incoming>) -> Result<Reply, ApiError> {
        match (request.uri().path(), request.method()) {
            ("/inject", &Method::POST) => {
                let body = read_body(request.into_body(), MAX_REVIEW_BYTES).await?;
                let review = admission::review(&self.0, &body)
                    .map_err(|error| ApiError::InvalidAdmissionReview(error.to_string()))?;
                Ok(reply::json(StatusCode::OK, review.to_string()))
            }
            ("/inject", _) => Err(ApiError::MethodNotAllowed("POST".into())),
            ("/livez" | "/readyz", _) => Ok(reply::detail(StatusCode::OK, "ok")),
            _ => Err(ApiError::NoSuchPage("/inject, /livez and /readyz")),
        }
    }
}

impl Handler for Webhook {
    async fn handle(&self, request: Request<Incoming>, _: Peer) -> Reply {
        self.route(request)
            .await
            .unwrap_or_else(|error| error.to_reply())
    }
}
