//! No spelling of a user route reaches upstream, whatever the servers there make of a path.

use std::collections::BTreeSet;

use fastrand::Rng;
use policy_sidecar::api::paths::may_normalise_to;

use super::*;

/// What some server or gateway does to a path. Hops may apply any of these, in any order.
const STEPS: [fn(&str) -> String; 9] = [
    |path| decode(path, |_| true),
    |path| {
        decode(path, |byte| {
            byte.is_ascii_alphanumeric() || b"-._~".contains(&byte)
        })
    },
    |path| path.replace('\\', "/"),
    |path| path.to_ascii_lowercase(),
    |path| path.split(['?', '#', '\0']).next().unwrap().into(),
    |path| each_segment(path, |segment| segment.split(';').next().unwrap()),
    |path| each_segment(path, str::trim),
    |path| {
        path.split('/')
            .filter(|name| !name.is_empty())
            .flat_map(|name| ["/", name])
            .collect()
    },
    remove_dot_segments,
];

fn decode(path: &str, wanted: fn(u8) -> bool) -> String {
    let mut pieces = path.split('%');
    let first = pieces.next().unwrap().to_owned();
    pieces.fold(first, |decoded, piece| {
        let byte = piece
            .get(..2)
            .and_then(|hex| u8::from_str_radix(hex, 16).ok());
        match byte.filter(|&byte| wanted(byte)) {
            Some(byte) => format!("{decoded}{}{}", byte as char, &piece[2..]),
            None => format!("{decoded}%{piece}"),
        }
    })
}

fn each_segment(path: &str, change: fn(&str) -> &str) -> String {
    path.split('/').map(change).collect::<Vec<_>>().join("/")
}

fn remove_dot_segments(path: &str) -> String {
    let mut kept = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => drop(kept.pop()),
            name => kept.push(name),
        }
    }
    format!("/{}", kept.join("/"))
}

fn some_server_sees_a_user_route(path: &str) -> bool {
    let (mut seen, mut untried) = (BTreeSet::new(), vec![path.to_owned()]);
    while let Some(path) = untried.pop() {
        if format!("{path}/").starts_with("/api/policy/v1/user/") {
            return true;
        }
        if seen.insert(path.clone()) {
            untried.extend(STEPS.map(|step| step(&path)));
        }
    }
    false
}

/// A user route or a neighbour of one, with a few things done to it.
fn spelling(random: &mut Rng) -> String {
    const BASES: [&str; 5] = [
        "user",
        "user/a",
        "users/a",
        "policies/user",
        "policies/a.rego",
    ];
    const BEFORE_A_SLASH: [&str; 18] = [
        "/",
        "/.",
        "/..",
        "/x/..",
        "/x%2Fy/..",
        "/x\\y/..",
        "/x/..;",
        "/x//..",
        "/x%3F/..",
        ";a",
        ";a%2Fb",
        ";a\\b",
        "/;a",
        "%20",
        "%0A",
        "%00",
        "%3F",
        "%23",
    ];
    let mut path = format!("/api/policy/v1/{}", random.choice(BASES).unwrap());
    for _ in 0..random.usize(1..=4) {
        let at = random.usize(1..path.len());
        let (byte, slash) = (
            path.as_bytes()[at],
            path[at..].find('/').map(|next| at + next),
        );
        match (random.u8(..6), slash) {
            (0, _) => path[at..=at].make_ascii_uppercase(),
            (1 | 2, _) => path.replace_range(at..=at, &format!("%{byte:02x}")),
            (3, Some(slash)) => {
                path.replace_range(slash..=slash, random.choice(["\\", "%2F"]).unwrap())
            }
            _ => path.insert_str(
                slash.unwrap_or(path.len()),
                random.choice(BEFORE_A_SLASH).unwrap(),
            ),
        }
    }
    path
}

fn spellings(seed: u64, count: usize) -> impl Iterator<Item = String> {
    let mut random = Rng::with_seed(seed);
    std::iter::repeat_with(move || spelling(&mut random)).take(count)
}

#[test]
fn no_path_routed_upstream_can_become_a_user_route() {
    let forwarded = spellings(1, 10_000).filter(|path| !may_normalise_to(path, USER_PATH));
    let checked = forwarded.inspect(|path| assert!(!some_server_sees_a_user_route(path), "{path}"));
    assert!(checked.count() > 2_000);
}

#[test]
fn on_the_wire_a_path_is_either_refused_or_harmless_and_unchanged() {
    let (platform, upstream) = (
        Platform::start(),
        Mock::start(None, |_| json_response(200, &"ok".into())),
    );
    let sidecar = platform
        .settings()
        .set("SIDECAR_UPSTREAM_URL", &upstream.url)
        .start();
    let mut client = RawConnection::connect(sidecar.local);
    let (mut forwarded, mut irregular) = (Vec::new(), 0);
    for (number, path) in spellings(2, 1_000).enumerate() {
        let origin = ["", "http://sidecar"][number % 2];
        let reply = client
            .send(request_head(&format!("PUT {origin}{path}"), &[]))
            .message();
        if some_server_sees_a_user_route(&path) {
            assert!(matches!(reply.status(), 400 | 405), "{path}: {reply:?}");
            irregular += 1;
        } else if reply.status() == 200 {
            forwarded.push(path);
        }
    }
    let received: Vec<_> = upstream
        .requests()
        .iter()
        .map(|asked| asked.uri().to_string())
        .collect();
    assert_eq!(received, forwarded);
    assert!(
        irregular > 200 && forwarded.len() > 200,
        "{irregular}, {}",
        forwarded.len()
    );
}

#[test]
fn a_fragment_cannot_carry_a_user_route_upstream() {
    let request = request_head("PUT /a#/../api/policy/v1/user/a", &[]);
    assert_eq!(
        Proxied::with_timeout("5m").forwarded(request).line,
        "PUT /a HTTP/1.1"
    );
}
