//! `users sync` refuses, or names, what would otherwise change or keep someone's access silently.

use serde_json::json;

use super::{sync::counts, *};

const ACTIVE: &str = "--map site=site --where status=Active";

fn table(header: &str, users: &[String], cells: &str) -> String {
    let rows = users.iter().map(|user| format!("{user},{cells}\n"));
    format!("user_id,{header}\n{}", String::from_iter(rows))
}

#[test]
fn a_user_who_keeps_access_despite_a_row_that_is_left_out_is_named() {
    let cli = UsersCli::new();
    cli.words("put bo site=x").ok();
    let rows = [("ana", "Active"), ("ANA", "Left"), ("Bo", "Left")];
    let csv = rows.map(|(user, status)| format!("{user},x,{status}\n"));
    let lines =
        rows.map(|(user, it)| json!({"user_id": user, "site": "x", "status": it}).to_string());
    for file in [
        format!("user_id,site,status\n{}", csv.concat()),
        lines.join("\n"),
    ] {
        let output = cli.sync(&file, ACTIVE);
        assert!(output.stderr.contains("row of theirs: ana."), "{output:?}");
        assert_eq!(output.json()["left_alone"][0]["user_id"], "bo");
    }
    assert_eq!(cli.records()["bo"], json!({"site": "x"}));
}

#[test]
fn json_rows_with_different_keys_need_a_map() {
    let cli = UsersCli::new();
    let (a, b) = (r#"{"user_id":"a","site":"x"}"#, r#"{"user_id":"b"}"#);
    for file in [[a, b], [b, a]] {
        cli.sync(&file.join("\n"), "")
            .fails_with(&["has the key site", "--map"]);
    }
    cli.sync(&[a, b].join("\n"), "--map site=site").ok();
    let plan = cli.sync("user_id\na\nb\n", "").json();
    assert_eq!(plan["kept_attributes"], json!(["site"]));
}

#[test]
fn a_shortened_expiry_counts_as_a_change_once() {
    let date = std::time::SystemTime::now() + std::time::Duration::from_secs(3600);
    let date = humantime::format_rfc3339_seconds(date).to_string();
    let (cli, users) = (UsersCli::new(), numbered_users(50));
    for (column, end) in [("ttl", "600"), ("expires_at", &date)] {
        cli.sync(&table(column, &users, ""), "").ok();
        let file = table(column, &users, end);
        cli.sync(&file, "").fails_with(&["50 of the source's 50"]);
        let change = &cli.sync(&file, "--max-changes 50").json()["changes"][0];
        assert!(change["old"]["expires_at"].as_str() > change["new"]["expires_at"].as_str());
        assert_eq!(counts(&cli.sync(&file, "")), [0, 0, 0, 50, 50]);
    }
    let shorter = ["sync", "-", "--source", "hr", "--ttl", "60"];
    cli.run_with_input(&shorter, table("ttl", &users, "")).ok();
}

#[test]
fn adopted_records_do_not_dilute_the_limit() {
    let (cli, users) = (UsersCli::new(), numbered_users(220));
    let (own, others) = users.split_at(20);
    cli.sidecar.put_many(&users, &json!({"site": "x"}));
    cli.sync(&table("site", &users, "y"), "")
        .fails_with(&["220 of the source's 220"]);
    cli.sync(&table("site", own, "x"), "").ok();
    cli.sync(&table("site", others, "x"), "")
        .fails_with(&["20 of the source's 20", "--max-changes 20 (or 100%)"]);
    // This is the rerun of a first sync that stopped after 20 users, with 15 changes to go.
    cli.sidecar.put_many(&others[..15], &json!({"site": "y"}));
    assert_eq!(
        counts(&cli.sync(&table("site", &users, "x"), "").ok()),
        [0, 15, 0, 205, 220]
    );
}

#[test]
fn a_misspelt_source_and_a_cut_last_cell_are_errors() {
    let cli = UsersCli::new();
    let file = "user_id,site,status\nana,x,Active\nbo,y,Active";
    cli.sync(file, ACTIVE).ok();
    for (source, new_hire) in [("hr2", ""), ("HR", "\ncy,z,Active")] {
        let arguments = ["sync", "-", "--source", source, "--ttl", "3d"];
        cli.run_with_input(&arguments, format!("{file}{new_hire}"))
            .fails_with(&["belongs to another source"]);
    }
    let cut = &file[..file.len() - 3];
    cli.sync(cut, &format!("{ACTIVE} --where status=Away"))
        .fails_with(&["line 3: ", "may be truncated"]);
    assert_eq!(cli.sidecar.list().len(), 2);
    cli.sync(cut, &format!("{ACTIVE} --where site=x")).ok();
    cli.sync(&format!("{cut}\n"), ACTIVE).ok();
    cli.sync(&format!("{file}\ncy,z,Left"), ACTIVE).ok();
}

#[test]
fn the_plan_names_a_removed_user_who_has_overrides() {
    let cli = UsersCli::new();
    cli.sync("user_id\nana\nbo\n", "").ok();
    cli.words("override set ana suspension suspended:bool=true")
        .ok();
    assert_eq!(
        cli.sync("user_id\nana2\n", "").json()["removed_with_overrides"],
        json!([{"user_id": "ana", "overrides": ["suspension"]}])
    );
}
