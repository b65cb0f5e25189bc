//! What to do about each cause of an outage.

use crate::{
    commands::check::report::trust_advice,
    config::{self, RedisUrl, StoreUrl},
    store::{
        Cause, Outage,
        dynamodb::{HASH_KEY, TTL_ATTRIBUTE},
        redis,
    },
};

pub fn advice(outage: &Outage, config: &config::Store) -> String {
    let by_store = |on_redis: &str, on_dynamodb: &str| match config.url {
        StoreUrl::Redis(_) => on_redis.into(),
        StoreUrl::DynamoDb { .. } => on_dynamodb.into(),
        // It has none of these outages.
        StoreUrl::Memory => String::new(),
    };
    match outage.cause {
        Cause::Untrusted => trust_advice(&outage.to_string()).into(),
        Cause::Unreachable => by_store(
            "Check the host and port in SIDECAR_STORE_URL, any NetworkPolicy or firewall on the way, and whether the \
            server needs TLS (rediss://), lacks it (redis://), or wants a client certificate (SIDECAR_STORE_TLS_CERT).",
            "Check AWS_REGION and AWS_ENDPOINT_URL, and any NetworkPolicy or firewall on the way to DynamoDB or to the \
            source of the credentials, such as STS.",
        ),
        Cause::Login if outage.to_string().starts_with("Sentinel") => "The Sentinels have a login of their own. Add \
            &sentinelPassword=PASSWORD to SIDECAR_STORE_URL, and &sentinelUsername=USER if they have users.".into(),
        Cause::Login => by_store(
            &format!(
                "Check the user in SIDECAR_STORE_URL, and the password there or in SIDECAR_STORE_PASSWORD_FILE.{}",
                doubt_about_login(config).unwrap_or_default()
            ),
            "Give the pod AWS credentials, such as through its service account's IAM role.",
        ),
        Cause::ClientCertificate => "Put a certificate from the CA in the server's tls-ca-cert-file, and its key, in the PEM \
            files that SIDECAR_STORE_TLS_CERT and SIDECAR_STORE_TLS_KEY name.".into(),
        Cause::MissingRight(right) => format!("Grant the user {right}, which SIDECAR_REPLICA_ACKS needs."),
        Cause::Permission => by_store(
            &format!(
                "Grant the user: ~{} +get +set +del +pttl +client|tracking; for a database other than 0, +select; and on a \
                Cluster +cluster|slots +cluster|nodes +asking.",
                redis::pattern(config.prefix.as_str())
            ),
            "Allow the pod's role dynamodb:GetItem, dynamodb:PutItem and dynamodb:DeleteItem on the table.",
        ),
        Cause::NotPrimary => "Point SIDECAR_STORE_URL at the primary, or use redis-sentinel://. A replica's answers may be old.".into(),
        Cause::WrongLayout => "Match the scheme to the server: redis:// for one server, redis-cluster:// for a Cluster, and \
            redis-sentinel:// with the right sentinelServiceName for Sentinels.".into(),
        Cause::MissingTable => format!("Check AWS_REGION, or create the table with the string hash key {HASH_KEY} and TTL on {TTL_ATTRIBUTE}."),
        Cause::Throttled => "Raise the table's capacity, or switch it to on-demand.".into(),
        Cause::Full => "Raise maxmemory, or shorten the records' ttl. Do not turn eviction on.".into(),
        Cause::Crowded => "Raise maxclients. Each sidecar holds up to three connections to each primary.".into(),
        Cause::CannotSave => "Give the server a disk that it can write to, or set stop-writes-on-bgsave-error to no.".into(),
        Cause::Unreplicated => "Bring the primary's replicas back, or ask for fewer: in min-replicas-to-write on the server, and in \
            SIDECAR_REPLICA_ACKS, which must be 0 on a server that has no WAIT.".into(),
        Cause::ClusterDown | Cause::ListCut => "Give every slot a primary that is up: start or fail over the lost one, or run `redis-cli --cluster fix`.".into(),
        Cause::Failing => "The store is starting, busy or in trouble, and no setting here is at fault. Try again, and see its own log or status page.".into(),
        Cause::Refused => by_store(
            "Check the database number in SIDECAR_STORE_URL, and the server's log.",
            &format!("Check that the table's only key is the string hash key {HASH_KEY}."),
        ),
    }
}

fn doubt_about_login(config: &config::Store) -> Option<String> {
    let StoreUrl::Redis(RedisUrl { login, .. }) = &config.url else {
        return None;
    };
    let in_file = || config::read_password(config.password_file.as_ref()?).ok();
    match login.password.clone().or_else(in_file) {
        Some(password) => config::password_warning(&password)
            .map(|doubt| format!(" As to the password, {doubt}.")),
        None => (login.username.is_some())
            .then(|| " The URL has only a user: a password comes after a colon.".into()),
    }
}
