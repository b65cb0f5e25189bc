//! Validation and decoding of a PUT's body.

use serde_json::{Value, json};

use crate::support::*;

fn start() -> (Platform, Sidecar) {
    let platform = Platform::start();
    let settings = platform
        .settings()
        .set("SIDECAR_EXTRA_COUNTRY_CODES", "xk")
        .set("CACHE_EXPIRE_TIME", "5000");
    let sidecar = settings.start();
    (platform, sidecar)
}

/// Returns the attributes in a reply as text, because parsing would round large numbers.
fn attributes(reply: TestResponse) -> String {
    let text = reply.expect(200).text();
    text.strip_prefix(r#"{"user_detail":"#)
        .unwrap()
        .rsplit_once(r#","ttl":"#)
        .unwrap()
        .0
        .into()
}

#[test]
fn attributes_come_back_as_written() {
    let (_platform, sidecar) = start();
    let written = r#"{"z":123456789012345678901234567890,"a":[0.10000000000000000000001,1e999,-0,1.50],"":{"\u00e5 \"":"\ud83d\udee2 {[,"},"n":null}"#;
    sidecar
        .put(
            "ana",
            format!(r#"{{"user_detail": {written}, "comment": "ignored"}}"#),
        )
        .expect(201);
    assert_eq!(attributes(sidecar.get("ana")), written);
}

#[test]
fn a_bad_body_names_its_field_and_leaves_the_old_record() {
    let (_platform, sidecar) = start();
    sidecar.put_country("ana", "NO");
    let country = json!(["body", "user_detail", "country_code"]);
    let mut cases = vec![
        ("".to_owned(), json!(["body"])),
        ("user_detail=1".into(), json!(["body"])),
        ("[]".into(), json!(["body"])),
        (r#"{"user_detail": {}} {}"#.into(), json!(["body"])),
        (r#"{"user_detail": {"a": NaN}}"#.into(), json!(["body"])),
        ("{}".into(), json!(["body", "user_detail"])),
        (
            r#"{"user_detail": null}"#.into(),
            json!(["body", "user_detail"]),
        ),
        (
            r#"{"user_detail": "{}"}"#.into(),
            json!(["body", "user_detail"]),
        ),
        (
            r#"{"userDetail": {}}"#.into(),
            json!(["body", "userDetail"]),
        ),
        (
            r#"{"user_detail": {}, "TTL": 5}"#.into(),
            json!(["body", "TTL"]),
        ),
        (
            r#"{"user_detail": {"Country-Code": "KP"}}"#.into(),
            json!(["body", "user_detail", "Country-Code"]),
        ),
        (
            r#"{"user_detail": {}, "ttl": 5, "ttl": 6}"#.into(),
            json!(["body", "ttl"]),
        ),
        (
            r#"{"user_detail": {"country_code": "US", "country_cod\u0065": "KP"}}"#.into(),
            country.clone(),
        ),
        (
            r#"{"user_detail": {"a": [0, {"b": 1, "b": 1}]}}"#.into(),
            json!(["body", "user_detail", "a", 1, "b"]),
        ),
        (
            r#"{"user_detail": {"a": "\ud83d"}}"#.into(),
            json!(["body", "user_detail", "a"]),
        ),
    ];
    for code in [
        r#""UK""#,
        r#""1_""#,
        r#""USA""#,
        r#""""#,
        r#""ZZ""#,
        r#""ıt""#,
        "47",
        r#"["US"]"#,
    ] {
        cases.push((
            format!(r#"{{"user_detail": {{"country_code": {code}}}}}"#),
            country.clone(),
        ));
    }
    for ttl in [
        "0",
        "-1",
        "31536001",
        "1.5",
        "1e999",
        "true",
        r#""soon""#,
        r#""NaN""#,
        r#""""#,
        "[5]",
    ] {
        cases.push((
            format!(r#"{{"user_detail": {{}}, "ttl": {ttl}}}"#),
            json!(["body", "ttl"]),
        ));
    }
    for (body, place) in cases {
        assert_eq!(
            sidecar.put("ana", &body).expect(422).json()["detail"][0]["loc"],
            place,
            "{body}"
        );
    }
    assert_eq!(sidecar.get("ana").country(), "NO");
}

#[test]
fn a_ttl_is_whole_seconds_however_written() {
    let (_platform, sidecar) = start();
    for (ttl, seconds) in [
        ("600", 600),
        ("600.0", 600),
        (r#""600""#, 600),
        ("6e2", 600),
        ("null", 5000),
        ("31536000", 31_536_000),
    ] {
        sidecar
            .put("ana", format!(r#"{{"user_detail": {{}}, "ttl": {ttl}}}"#))
            .expect(201);
        assert!(
            (seconds - 60..=seconds).contains(&sidecar.get("ana").json()["ttl"].as_u64().unwrap()),
            "{ttl}"
        );
    }
    sidecar
        .put("ana", r#"{"user_detail": {}, "ttl": 1}"#)
        .expect(201);
    // The OpenAPI check on each of these replies requires a ttl of at least 1.
    eventually("the record expires", || sidecar.get("ana").status == 404);
}

#[test]
fn a_country_code_has_one_spelling() {
    let (_platform, sidecar) = start();
    for (written, stored) in [(" kp\n", "KP"), ("Xk", "XK")] {
        sidecar.put_country("ana", written);
        assert_eq!(sidecar.get("ana").country(), stored);
    }
    sidecar
        .put("ana", r#"{"user_detail": {"country_code": null, "a": 1}}"#)
        .expect(201);
    assert_eq!(attributes(sidecar.get("ana")), r#"{"a":1}"#);
    assert!(
        sidecar
            .put("ana", r#"{"user_detail": {"country_code": "uk"}}"#)
            .expect(422)
            .text()
            .contains("GB")
    );
}

#[test]
fn the_country_codes_are_those_of_debians_iso_codes() {
    use policy_sidecar::record::{Rules, Update};

    let list: Value = serde_json::from_slice(
        &std::fs::read("/usr/share/iso-codes/json/iso_3166-1.json").unwrap(),
    )
    .unwrap();
    let mut listed: Vec<_> = list["3166-1"]
        .as_array()
        .unwrap()
        .iter()
        .map(|c| c["alpha_2"].as_str().unwrap())
        .collect();
    listed.sort();
    let pairs =
        ('A'..='Z').flat_map(|first| ('A'..='Z').map(move |second| format!("{first}{second}")));
    let is_accepted = |code: &String| {
        Update::parse(
            &json!({"user_detail": {"country_code": code}}).to_string(),
            &Rules::default(),
        )
        .is_ok()
    };
    assert_eq!(pairs.filter(is_accepted).collect::<Vec<_>>(), listed);
}

#[test]
fn a_body_means_the_same_however_it_was_saved() {
    let (_platform, sidecar) = start();
    let clean = "{\n  \"user_detail\": {\"city\": \"Tromsø\"}\n}\n";
    let marked = format!("\u{feff}{clean}");
    let utf16 = |unit: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(unit).collect::<Vec<_>>();
    let latin1: Vec<u8> = clean.chars().map(|c| c as u8).collect();
    for (index, (content_type, body)) in [
        (None, clean.as_bytes()),
        (
            Some("application/x-www-form-urlencoded"),
            clean.replace('\n', "\r\n").as_bytes(),
        ),
        (Some("application/json; charset=UTF-8"), marked.as_bytes()),
        (Some("application/json"), &utf16(u16::to_le_bytes)),
        (None, &utf16(u16::to_be_bytes)),
        (Some("text/plain;Charset=\"ISO-8859-1\""), &latin1),
        // People type these by hand, and a strict parser of media types would reject them.
        (Some("application/json; charset = latin1"), &latin1),
        (Some("json; charset='latin1'"), &latin1),
    ]
    .into_iter()
    .enumerate()
    {
        let put = sidecar.as_admin("PUT", &index.to_string()).body(body);
        content_type
            .into_iter()
            .fold(put, |put, value| put.header("content-type", value))
            .send()
            .expect(201);
        assert_eq!(
            attributes(sidecar.get(&index.to_string())),
            r#"{"city":"Tromsø"}"#,
            "{index}"
        );
    }
    for undeclared in [&latin1[..], &utf16(u16::to_le_bytes)[2..]] {
        assert!(
            sidecar
                .put("ana", undeclared)
                .expect(422)
                .text()
                .contains("UTF-8")
        );
    }
}

#[test]
fn a_body_may_be_256_kib_and_no_more() {
    let (_platform, sidecar) = start();
    let body = |size: usize| format!(r#"{{"user_detail":{{"a":"{}"}}}}"#, "x".repeat(size - 24));
    assert_eq!(body(100).len(), 100);
    sidecar.put("ana", body(256 * 1024)).expect(201);
    sidecar.put("ana", body(256 * 1024 + 1)).expect(413);

    let doubles_in_utf8: Vec<_> = body(200_000)
        .bytes()
        .map(|byte| if byte == b'x' { 0xf8 } else { byte })
        .collect();
    let put = sidecar
        .as_admin("PUT", "ana")
        .header("content-type", "application/json; charset=latin1");
    put.body(doubles_in_utf8).send().expect(413);
}

#[test]
fn a_body_may_nest_32_levels_and_no_more() {
    let (_platform, sidecar) = start();
    let body = |levels: usize| {
        format!(
            r#"{{"user_detail":{{"a":{}{}}}}}"#,
            "[".repeat(levels - 2),
            "]".repeat(levels - 2)
        )
    };
    sidecar.put("ana", body(32)).expect(201);
    for levels in [33, 100_000] {
        assert_eq!(
            sidecar.put("ana", body(levels)).expect(422).json()["detail"][0]["type"],
            "too_deep"
        );
    }
}
