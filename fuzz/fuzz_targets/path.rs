//! A path that is proxied must not become one of the sidecar's when it is decoded and normalised.

#![no_main]

use percent_encoding::percent_decode_str;
use policy_sidecar_fuzz::{
    paths::{self, ONE_USER_PATH, TRANSLATE_PATH, USER_PATH},
    record::UserId,
};

fn decode(path: &str) -> String {
    percent_decode_str(path).decode_utf8_lossy().into()
}

fn normalise(path: &str) -> String {
    let mut kept = Vec::new();
    for segment in path.split('/') {
        match segment {
            "" | "." => {}
            ".." => drop(kept.pop()),
            name => kept.push(name),
        }
    }
    kept.join("/")
}

libfuzzer_sys::fuzz_target!(|path: &str| {
    for prefix in [USER_PATH, TRANSLATE_PATH] {
        if paths::may_normalise_to(path, prefix) {
            continue;
        }
        let (decoded, normalised) = (decode(path), normalise(path));
        for seen in [
            normalise(&decoded),
            normalise(&decode(&decoded)),
            normalise(&decode(&normalised)),
            normalised,
        ] {
            let seen = format!("/{seen}/").to_ascii_lowercase();
            assert!(!seen.starts_with(&format!("{prefix}/")));
        }
    }
    if paths::matches(ONE_USER_PATH, path) {
        let (_, segment) = path.rsplit_once('/').unwrap();
        let id = paths::parameter(ONE_USER_PATH, path, "{user_id}").unwrap();
        if let Ok(Ok(user)) = id.map(|id| UserId::new(&id)) {
            assert_eq!(user.as_str(), decode(segment).to_ascii_lowercase());
        }
    }
});
