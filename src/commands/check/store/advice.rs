//! The advice that `check` prints for each cause of a store outage.

use crate::{
    commands::report::trust_advice,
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
        // The memory store has none of the outages that this closure is used for.
        StoreUrl::Memory => String::new(),
    };
    match outage.cause {
        Cause::Untrusted => trust_advice(&outage.to_string()).into(),
        Cause::Unreachable => by_store(
            "Check the host and port in SIDECAR_STORE_URL, any NetworkPolicy or firewall in between, and whether the \
            server uses TLS (rediss://), does not (redis://), or requires a client certificate (SIDECAR_STORE_TLS_CERT).",
            "Check AWS_REGION and AWS_ENDPOINT_URL, and any NetworkPolicy or firewall that may block DynamoDB or the \
            credentials provider, such as STS.",
        ),
        Cause::Login if outage.to_string().starts_with("Sentinel") => "The Sentinels have a login of their own. Add \
            &sentinelPassword=PASSWORD to SIDECAR_STORE_URL, and &sentinelUsername=USER if they have users.".into(),
        Cause::Login => by_store(
            &format!(
                "Check the user in SIDECAR_STORE_URL, and the password there or in SIDECAR_STORE_PASSWORD_FILE.{}",
                login_hint(config).unwrap_or_default()
            ),
            "Give the pod AWS credentials, such as through its service account's IAM role.",
        ),
        Cause::ClientCertificate => "Set SIDECAR_STORE_TLS_CERT and SIDECAR_STORE_TLS_KEY to the PEM files of a client \
            certificate and its key. The CA in the server's tls-ca-cert-file must have issued it.".into(),
        Cause::MissingPermission(right) => format!("Grant the user {right}, which SIDECAR_REPLICA_ACKS needs."),
        Cause::Permission => by_store(
            &format!(
                "Grant the user: ~{} +get +set +del +pttl +client|tracking; for a database other than 0, +select; and on a \
                Cluster +cluster|slots +cluster|nodes +asking.",
                redis::prefix_pattern(config.prefix.as_str())
            ),
            "Allow the pod's role dynamodb:GetItem, dynamodb:PutItem and dynamodb:DeleteItem on the table. If it has them, \
            look for a denial in the table's resource policy, a VPC endpoint's policy or a service control policy.",
        ),
        Cause::EncryptionKey => "Allow the pod's role kms:Decrypt on the table's customer managed key, in IAM and in the key's \
            own policy, and check that the key is enabled.".into(),
        Cause::Interrupted => "Try again.".into(),
        Cause::NotPrimary => "Point SIDECAR_STORE_URL at the primary, or use redis-sentinel://. A replica's data may be stale.".into(),
        Cause::WrongLayout => "Match the scheme to the server: redis:// for one server, redis-cluster:// for a Cluster, and \
            redis-sentinel:// with the right sentinelServiceName for Sentinels.".into(),
        Cause::MissingTable => format!("Check AWS_REGION, or create the table with the string hash key {HASH_KEY} and TTL on {TTL_ATTRIBUTE}."),
        Cause::Throttled => "Raise the table's capacity, or switch it to on-demand.".into(),
        Cause::Full => "Raise maxmemory, or shorten the records' ttl. Do not turn eviction on.".into(),
        Cause::TooManyClients => "Raise maxclients. Each sidecar holds up to three connections to each primary.".into(),
        Cause::CannotSave => "Give the server a disk that it can write to, or set stop-writes-on-bgsave-error to no.".into(),
        Cause::Unreplicated => "Bring the primary's replicas back, or require fewer of them: lower min-replicas-to-write on the server, and \
            SIDECAR_REPLICA_ACKS, which must be 0 on a server that has no WAIT.".into(),
        Cause::ClusterDown | Cause::ListIncomplete => "Give every slot a primary that is up: start or fail over the lost one, or run `redis-cli --cluster fix`.".into(),
        Cause::Failing => "The store is starting, is busy or has an internal error; the sidecar's settings are not the cause. Try again, and see its own log or status page.".into(),
        Cause::Other => by_store(
            "Check the database number in SIDECAR_STORE_URL, and the server's log.",
            &format!("Check that the table's only key is the string hash key {HASH_KEY}."),
        ),
    }
}

/// Points out a likely mistake in the Redis login, without revealing the password.
fn login_hint(config: &config::Store) -> Option<String> {
    let StoreUrl::Redis(RedisUrl { login, .. }) = &config.url else {
        return None;
    };
    let in_file = || config::read_password(config.password_file.as_ref()?).ok();
    match login.password.clone().or_else(in_file) {
        Some(password) => config::password_warning(&password)
            .map(|problem| format!(" The password may be wrong, because {problem}.")),
        None => login.username.is_some().then(|| {
            " The URL has a user but no password: the password goes after a colon.".into()
        }),
    }
}
