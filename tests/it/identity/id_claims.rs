//! With the user id claims that the docs recommend, two callers never share a record. `check` warns
//! about claims with which they could.

use serde_json::{Value, json};

use super::claims_with;
use crate::support::*;

/// Returns the claims of different callers that are as alike as the issuer allows.
fn similar_callers(issuer: &str) -> Vec<Value> {
    match issuer.split(',').next().unwrap() {
        "Keycloak" => vec![
            json!({"sub": "1f", "email": "ann@example.com", "preferred_username": "ann"}),
            json!({"sub": "2f", "email": "-", "preferred_username": "ann@example.com"}),
            json!({"sub": "3f", "email": "-", "azp": "ann", "client_id": "ann"}),
        ],
        "Entra" => vec![
            json!({"oid": "1f", "tid": "t", "unique_name": "ann@example.com", "appid": "app", "azp": "app"}),
            json!({"oid": "2f", "tid": "t", "unique_name": "ann@example.com", "appid": "app", "azp": "app"}),
            json!({"oid": "3f", "tid": "t", "appid": "app", "azp": "app"}),
        ],
        "Google" => vec![
            json!({"sub": "1", "email": "ann@example.com", "email_verified": true}),
            json!({"sub": "2", "email": "ann@project.iam.gserviceaccount.com"}),
        ],
        "Cognito" => vec![
            json!({"sub": "1f", "username": "Ann", "email": "Ann@example.com", "client_id": "app"}),
            json!({"sub": "2f", "username": "ann", "email": "ann@example.com", "client_id": "app"}),
            json!({"sub": "3f", "username": "app", "client_id": "app"}),
            json!({"sub": "app", "email": "-", "client_id": "app"}),
        ],
        other => panic!("no tokens of {other}"),
    }
}

/// Reads the table in docs/identity.md. Each row gives a product, an example of its issuer URL, and
/// the recommended claims.
fn recommended_settings() -> Vec<[String; 3]> {
    let page = std::fs::read_to_string(project_file("docs/identity.md")).unwrap();
    let table = page
        .lines()
        .skip_while(|line| !line.starts_with("| Issuer"));
    let rows = table.skip(2).take_while(|line| line.starts_with('|'));
    rows.map(|row| {
        let cells: Vec<_> = row.split('|').collect();
        [1, 2, 4].map(|column| cells[column].trim_matches([' ', '`']).to_owned())
    })
    .collect()
}

fn settings_for_issuer(platform: &Platform, name: &str, claims: &str) -> Settings {
    platform.state.lock().issuer_name = name.into();
    let issuer = format!("{name}={}/keys", platform.issuer.url);
    let settings = platform.settings().set("SIDECAR_OIDC_ISSUERS", issuer);
    settings.set("SIDECAR_USER_ID_CLAIMS", claims)
}

#[test]
fn with_the_recommended_claims_each_caller_has_a_distinct_id() {
    let rows = recommended_settings();
    assert_eq!(rows.len(), 5);
    for [issuer, name, claims] in rows {
        let platform = Platform::start();
        let settings = settings_for_issuer(&platform, &name, &claims);
        let (code, output) = settings.run("check", &[]);
        assert!(code == 0 && !output.contains("user id"), "{output}");

        let sidecar = settings.start();
        for caller in similar_callers(&issuer) {
            let token = platform.key.sign(&claims_with(&platform, caller.clone()));
            platform.add_member(&token, PARTITION, "", &[ADMIN_GROUP]);
            sidecar.read_own(&token).expect(404);
            let mut ids = claims.split(',').filter_map(|claim| caller[claim].as_str());
            let put = sidecar.call_on("PUT", ids.find(|id| *id != "-").unwrap());
            let put = put.bearer(&token).partition(PARTITION);
            put.body(r#"{"user_detail": {}}"#).send().expect(201);
            sidecar.read_own(&token).expect(200);
        }
    }
}

#[test]
fn check_warns_of_claims_that_two_callers_can_share_until_its_advice_is_taken() {
    const COGNITO: &str = "https://cognito-idp.eu-north-1.amazonaws.com/pool";
    const ENTRA: &str = "https://sts.windows.net/tenant/";
    let platform = Platform::start();
    for (name, claims) in [
        (COGNITO, "username,client_id"),
        (COGNITO, "cognito:username"),
        (COGNITO, "email"),
        (COGNITO, "oid,username"),
        (ENTRA, "tid"),
        (ENTRA, "unique_name,appid"),
        (ENTRA, "email,oid"),
        ("https://id.example", "email,azp"),
        ("https://id.example", "preferred_username"),
    ] {
        let (code, output) = settings_for_issuer(&platform, name, claims).run("check", &[]);
        let (_, advice) = output.split_once("SIDECAR_USER_ID_CLAIMS=").expect(&output);
        assert!(code == 0 && output.contains("share a record"), "{output}");

        let advised = advice.split(' ').next().unwrap();
        let (_, output) = settings_for_issuer(&platform, name, advised).run("check", &[]);
        assert!(!output.contains("share a record"), "{output}");
    }
}

#[test]
fn check_warns_of_risks_that_only_a_token_reveals() {
    let platform = Platform::start();
    for (claim, changes) in [
        ("email", json!({"token_use": "id"})),
        ("login", json!({"login": "Ana"})),
    ] {
        let token = platform.key.sign(&claims_with(&platform, changes));
        platform.add_member(&token, PARTITION, "ana", &[]);
        let settings = platform.settings().set("SIDECAR_USER_ID_CLAIMS", claim);
        assert_output(check_token(&settings, &token), 0, &["share a record"]);
    }
}
