//! No path that goes upstream is one of ours once decoded and normalised, in either order.

#![no_main]

use percent_encoding::percent_decode_str;
use policy_sidecar_fuzz::{
    paths::{AdminRoute, Route},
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

libfuzzer_sys::fuzz_target!(|path: &str| match Route::with_translate(path) {
    Route::Upstream => {
        let (decoded, normalised) = (decode(path), normalise(path));
        for seen in [
            normalise(&decoded),
            normalise(&decode(&decoded)),
            normalise(&decode(&normalised)),
            normalised,
        ] {
            let seen = format!("{seen}/").to_ascii_lowercase();
            assert!(!seen.starts_with("api/policy/v1/user/"));
            assert!(!seen.starts_with("api/policy/v1/translate/"));
        }
    }
    Route::Admin(AdminRoute::RecordOf(segment)) => {
        if let Ok(user) = UserId::from_path_segment(segment) {
            assert_eq!(user.as_str(), decode(segment).to_ascii_lowercase());
        }
    }
    Route::OwnRecord
    | Route::Admin(_)
    | Route::Disguised
    | Route::Translate
    | Route::DisguisedTranslate => {}
});
