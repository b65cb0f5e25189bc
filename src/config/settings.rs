//! Defines every setting's name, default and help text. Flags, environment variables and `--help`
//! are all generated from these definitions.

#[derive(Debug, PartialEq, Eq)]
pub struct Setting {
    pub variable: &'static str,
    pub value_name: &'static str,
    pub default: Option<&'static str>,
    pub help: &'static str,
}

impl Setting {
    /// Returns the flag's name, such as `store-url` for `SIDECAR_STORE_URL`.
    pub fn flag(&self) -> String {
        let name = self
            .variable
            .strip_prefix("SIDECAR_")
            .unwrap_or(self.variable);
        name.to_ascii_lowercase().replace('_', "-")
    }
}

/// Defines a constant for each setting, and a constant named `$list` that lists them all.
macro_rules! settings {
    ($list:ident: $($variable:ident <$value_name:ident> = $default:expr, $help:literal;)*) => {
        $(pub const $variable: &Setting = &Setting {
            variable: stringify!($variable),
            value_name: stringify!($value_name),
            default: $default,
            help: $help,
        };)*

        pub const $list: &[&Setting] = &[$($variable),*];
    };
}

settings! {
    ALL:
    ENABLE_USER_API_SUPPORT <BOOL> = Some("true"),
        "Serve the user routes. If false, they return 404 and only the proxy works";
    CACHE_EXPIRE_TIME <TIME> = Some("900"),
        "The TTL of a user record that is written without a ttl";
    ENTITLEMENTS_BASE_URL <URL> = None,
        "The Entitlements service, as scheme://host[:port]. Required";
    SIDECAR_STORE_URL <URL> = None,
        "Where user records are stored: redis://, rediss://, redis-cluster://, redis-sentinel://, dynamodb://TABLE or memory://. Required";
    SIDECAR_STORE_PASSWORD_FILE <FILE> = None,
        "A file with the Redis password, read again for each new connection";
    SIDECAR_STORE_TLS_CERT <FILE> = None,
        "A PEM client certificate for Redis and its Sentinels, read again for each new connection";
    SIDECAR_STORE_TLS_KEY <FILE> = None,
        "The PEM private key of the Redis client certificate";
    SIDECAR_REPLICA_ACKS <COUNT> = Some("0"),
        "How many Redis replicas must acknowledge a write before it succeeds";
    SIDECAR_KEY_PREFIX <TEXT> = Some("user-details"),
        "The prefix of every key, which separates environments that share a store";
    SIDECAR_KEY_PREFIX_VERBATIM <BOOL> = Some("false"),
        "Accept the key prefix even if it has quotes or otherwise looks mangled";
    SIDECAR_UPSTREAM_URL <URL> = None,
        "The Policy Service, as scheme://host[:port]. Paths that the sidecar does not serve are proxied to it";
    SIDECAR_UPSTREAM_TIMEOUT <TIME> = Some("30s"),
        "How long a proxied request may go without progress";
    SIDECAR_MIRROR_WRITES <BOOL> = Some("false"),
        "During a migration, also send each PUT and DELETE to the Policy Service";
    SIDECAR_SEARCH_RULE <RULE> = None,
        "The rule under data.osdu.partition[P] that filters Search's queries, such as searchfilter.clause";
    SIDECAR_OPA_URL <URL> = Some("http://127.0.0.1:8181"),
        "The URL of the pod's OPA, which evaluates the search rule. Must be loopback";
    SIDECAR_LOCAL_ADDR <ADDR> = Some("127.0.0.1:8190"),
        "The address to listen on for OPA. Must be loopback";
    SIDECAR_SERVICE_ADDR <ADDR> = None,
        "The address to listen on for admin apps and Search";
    SIDECAR_OPS_ADDR <ADDR> = Some("127.0.0.1:8192"),
        "The address to listen on for /livez, /readyz, /status, /metrics and /openapi.json";
    SIDECAR_TLS_CERT <FILE> = None,
        "A PEM certificate chain to serve TLS with, reloaded when it changes";
    SIDECAR_TLS_KEY <FILE> = None,
        "The PEM private key of the TLS certificate";
    SIDECAR_CA_FILE <FILE> = None,
        "PEM root certificates that outgoing connections trust in addition to the system's";
    SIDECAR_USE_HTTPS_PROXY <BOOL> = Some("false"),
        "Send outgoing https:// requests through HTTPS_PROXY, except to the hosts in NO_PROXY";
    SIDECAR_OIDC_ISSUERS <LIST> = None,
        "The issuers whose tokens are verified locally, each as ISSUER or ISSUER=JWKS_URL. If unset, Entitlements verifies tokens";
    SIDECAR_OIDC_AUDIENCES <LIST> = None,
        "The accepted token audiences, or * for any. Required with issuers";
    SIDECAR_USER_ID_CLAIMS <LIST> = None,
        "The claims to take the user id from, in order, such as email,sub. Required with issuers";
    SIDECAR_TRUST_UNVERIFIED_EMAIL <BOOL> = Some("false"),
        "Accept an email as the user id even if the token marks it as unverified";
    SIDECAR_TRUST_UNVERIFIED_TOKENS <BOOL> = Some("false"),
        "With no issuers, trust Entitlements without checking that it verifies signatures. If it does not, anyone can forge an admin's token";
    SIDECAR_ADMIN_GROUPS <LIST> = Some("service.policy.admin"),
        "Members of any of these groups may read and write every user record in that partition";
    SIDECAR_AUDITOR_GROUPS <LIST> = None,
        "Members of any of these groups may read and list records and overrides, and write nothing";
    SIDECAR_OVERRIDE_GROUPS <LIST> = None,
        "Groups whose members may set other users' overrides of some attributes, such as travel.desk=country_code,compliance=suspended+clearance";
    SIDECAR_READER_GROUPS <LIST> = None,
        "If set, reading one's own record requires membership of one of these groups or an admin group";
    SIDECAR_ENTITLEMENTS_CACHE_TIME <TIME> = Some("30s"),
        "How long a response from Entitlements is cached";
    SIDECAR_MAX_STALENESS <TIME> = Some("1s"),
        "The longest time until a change in the store is visible on every pod. 0s turns the in-process cache of records off";
    SIDECAR_CACHE_SIZE <SIZE> = Some("32MiB"),
        "The maximum size of the in-process cache of records";
    SIDECAR_TIMEOUT <TIME> = Some("2s"),
        "The timeout for a request to a user route";
    SIDECAR_SHUTDOWN_DELAY <TIME> = Some("0s"),
        "How long to keep serving after SIGTERM, while a Service may still send requests";
    SIDECAR_DRAIN_TIMEOUT <TIME> = Some("20s"),
        "How long requests in flight get to finish once the listeners have closed";
    SIDECAR_EXTRA_COUNTRY_CODES <LIST> = None,
        "Country codes to accept in addition to those of ISO 3166-1, such as XK";
    SIDECAR_SCHEMA_FILE <FILE> = None,
        "A JSON Schema that the user_detail of every write must satisfy";
    SIDECAR_AUDIT_VALUES <LIST> = None,
        "The attributes whose old and new values go into the audit line of each write, or * for all";
    SIDECAR_THREADS <COUNT> = Some("1"),
        "The number of threads that serve the local listener";
    SIDECAR_LOG_LEVEL <LEVEL> = Some("info"),
        "error, warn, info, debug (a line for each request) or trace";
    SIDECAR_LOG_FORMAT <FORMAT> = Some("auto"),
        "json, text, or auto for text on a terminal and JSON elsewhere";
}

settings! {
    CLIENT_ONLY:
    SIDECAR_URL <URL> = None,
        "The sidecar's service listener, or a gateway in front of it, as scheme://host[:port]. Required";
    SIDECAR_PARTITION <ID> = None,
        "The data partition. Required";
    SIDECAR_TOKEN_FILE <FILE> = None,
        "A file with an admin's token, read again for each request, or - for standard input. Required, unless --token-command is given";
    SIDECAR_TOKEN_COMMAND <COMMAND> = None,
        "A shell command that prints the token, in place of --token-file. It is run again when the token is refused";
}
