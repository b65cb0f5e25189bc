//! `users import` of what databases and scripts export, of pasted ids, and of files with no expiry.

use serde_json::json;

use super::*;

#[test]
fn a_column_of_booleans_needs_a_type_and_is_then_read_correctly() {
    let cli = UsersCli::new();
    for pair in [
        "t/f",
        "Y/N",
        "on/off",
        "Yes/No",
        "1/0",
        "-1/0",
        ".T./.F.",
        "WAHR/FALSCH",
        "ja/nei",
    ] {
        let (yes, no) = pair.split_once('/').unwrap();
        let import = |heading| cli.import(format!("user_id,{heading}\na,{yes}\nb,{no}\n"));
        import("suspended").fails_with(&["the column suspended needs a type", "suspended:bool"]);
        import("suspended:bool").ok();
        assert_eq!(
            cli.records(),
            json!({"a": {"suspended": true}, "b": {"suspended": false}})
        );
        cli.clear();
    }
    cli.import("user_id,x:json,y:json\na,t,1\nb,No,0\n")
        .notes(&["write y:bool"]);
    assert_eq!(
        cli.records(),
        json!({"a": {"x": true, "y": 1}, "b": {"x": false, "y": 0}})
    );
    cli.import("user_id,x:bool\na,2\n")
        .fails_with(&["line 2: x: 2 is not a boolean"]);
    cli.import("user_id,remark\na,checked\n")
        .notes(&["remark:text"]);
    cli.import("user_id,approved\na,f\n")
        .notes(&["f may be a boolean"]);
    cli.import("user_id,locked\na,t\nb,\n")
        .notes(&["t looks like a boolean"]);
}

#[test]
fn codes_and_names_that_resemble_other_values_get_no_note() {
    let cli = UsersCli::new();
    let file = "user_id,country_code,sex,birth_country\njosé.o'hara@x,NO,F,NO\nиван@x,NA,M,SE\n";
    let output = cli
        .run_with_input(&["import", "-", "--ttl", "1h"], file)
        .ok();
    assert_eq!(output.stderr.lines().count(), 2, "{output:?}");
}

#[test]
fn an_exporters_missing_value_is_refused_until_it_is_declared() {
    let cli = UsersCli::new();
    for null in ["NULL", r"\N", "NaN", "<NA>", "(null)", "#N/A", "#REF!"] {
        let advice = format!("--null '{null}'");
        for heading in [
            "approver",
            "level:json",
            "ok:bool",
            "country_code",
            "expires_at",
        ] {
            cli.import(format!("user_id,{heading}\na,{null}\n"))
                .fails_with(&["line 2", &advice]);
        }
        cli.import(format!("user_id,team\n{null},a\n"))
            .fails_with(&["line 2", "missing value"]);
        let file = format!("user_id,approver,level:json,ttl\na,{null},{null},{null}\nb,cy,2,60\n");
        cli.run_with_input(&["import", "-", "--null", null], file)
            .ok();
        assert_eq!(
            cli.records(),
            json!({"a": {}, "b": {"approver": "cy", "level": 2}})
        );
    }
    for (heading, cell) in [
        ("x", "None"),
        ("x", "N/A"),
        ("x:text", "NULL"),
        ("x:json", "null"),
    ] {
        cli.import(format!("user_id,{heading}\na,{cell}\n"))
            .notes(&[&format!("--null '{cell}'")]);
    }
    cli.import("user_id,country_code,team\na,NA,NA\n")
        .notes(&["Namibia"]);
}

#[test]
fn a_pasted_id_is_pointed_out() {
    let cli = UsersCli::new();
    for (id, code) in [
        ("pat.o’hara@example.com", "U+2019"),
        ("anne–marie@example.com", "U+2013"),
        ("an\u{ad}a@example.com", "U+00AD"),
        ("soﬁa@example.com", "U+FB01"),
        ("ana＠example.com", "U+FF20"),
        ("jose\u{301}@example.com", "U+0301"),
        ("\u{430}na@example.com", "U+0430"),
    ] {
        cli.import(format!("user_id,country_code\n{id},US\n"))
            .fails_with(&["line 2", code]);
        let entry = json!({"user_id": id, "user_detail": {}});
        cli.import(entry.to_string()).notes(&["line 1", code]);
        cli.run(&["put", id, "country_code=US"]).notes(&[code]);
    }
    for id in ["mailto:a@x", "a@x."] {
        cli.import(format!("user_id\n{id}\n"))
            .fails_with(&["stray"]);
    }
}

#[test]
fn a_name_that_no_rule_reads_is_pointed_out() {
    let cli = UsersCli::new();
    for header in [
        "User ID,Country",
        "user_id,Country",
        "user_id,Work Country",
        "user_id,ctry",
    ] {
        cli.import(format!("{header}\na,US\n"))
            .notes(&["name it country_code"]);
    }
    cli.import("user_id,Suspended:bool\na,t\n")
        .notes(&["spells them so reads them: Suspended"]);
}

#[test]
fn json_and_arguments_are_stored_as_given_with_notes() {
    let cli = UsersCli::new();
    let detail = json!({"Country": "US", "suspended": "t", "approver": "NULL", "manager": null, "level": "3"});
    cli.import(json!({"user_id": "a", "user_detail": detail}).to_string())
        .notes(&[
            "name it country_code",
            r#"suspended is stored as "t""#,
            r#"approver is stored as "NULL""#,
            "manager is stored as null",
            r#"level is stored as "3""#,
        ]);
    assert_eq!(cli.records(), json!({"a": detail}));
    cli.run(&["put", "a", "Country=US", "suspended=t", "approver=NULL"])
        .notes(&[
            "name it country_code",
            "suspended:bool",
            "approver:json=null",
        ]);
}

#[test]
fn an_import_says_when_its_records_expire_and_takes_a_ttl() {
    let cli = UsersCli::with(|settings| settings.set("CACHE_EXPIRE_TIME", "150m"));
    let minutes = |user| {
        cli.sidecar.get(user).json()["ttl"]
            .as_u64()
            .unwrap()
            .div_ceil(600)
            * 10
    };
    let sheet = "user_id,ttl\na,\nb,600\n";
    cli.run_with_input(&["import", "-", "--dry-run"], sheet)
        .notes(&[
            "1 user will expire at 2",
            "(in 10m)",
            "1 user with no ttl",
            "--ttl",
        ]);
    cli.import(sheet)
        .notes(&["default, 1 user will expire by 2", "(in 2h "]);

    let lines =
        r#"{"user_id":"a","user_detail":{},"ttl":null} {"user_id":"b","user_detail":{},"ttl":600}"#;
    for file in [sheet, lines] {
        cli.clear();
        cli.run_with_input(&["import", "-", "--ttl", "3d"], file)
            .notes(&[
                "(in 10m) and 2",
                "(in 3days)",
                "--ttl does not apply to 1 user",
            ]);
        assert_eq!([minutes("a"), minutes("b")], [3 * 24 * 60, 10]);
    }
}

#[test]
fn a_warning_on_every_line_hides_no_other_attributes_warning() {
    let cli = UsersCli::new();
    let line = |n: usize, detail: Value| {
        format!(
            "{}\n",
            json!({"user_id": format!("u{n}"), "user_detail": detail})
        )
    };
    let harmless =
        String::from_iter((0..50).map(|n| line(n, json!({"badge": "1000", "manager": null}))));
    cli.import(harmless + &line(50, json!({"suspended": "1", "approver": "NULL"})))
        .notes(&["line 51: suspended", "line 51: approver", "45 more"]);

    let varied = String::from_iter((0..500).map(|n| line(n, json!({format!("a{n}"): "1"}))));
    let output = cli.import(varied + &line(500, json!({"approver": "NULL"})));
    assert!(output.stderr.lines().count() < 50, "{output:?}");
    output.notes(&["line 501: approver"]);
}

#[test]
fn a_json_argument_gets_the_notes_of_a_json_line() {
    let cli = UsersCli::new();
    cli.run(&[
        "put",
        "a",
        r#"{"suspended":"t","Country":"NO","locked":"WAHR"}"#,
    ])
    .notes(&[
        "suspended is stored as",
        "name it country_code",
        "locked is stored as",
    ]);
    let output = cli.run(&["patch", "a", r#"{"locked":null}"#]).ok();
    assert!(!output.stderr.contains("locked"), "{output:?}");
}

#[test]
fn other_booleans_and_lists_in_a_column_are_pointed_out() {
    let cli = UsersCli::new();
    let import = |heading: &str, cells: &str| {
        let rows = cells
            .split('/')
            .enumerate()
            .map(|(n, cell)| format!("u{n},\"{cell}\"\n"));
        cli.import(format!("user_id,{heading}\n{}", String::from_iter(rows)))
    };
    for cells in [
        "S/N/S",
        "V/F",
        "PRAWDA/FAŁSZ",
        "Да/Нет",
        "J/pending",
        "J/N/pending",
    ] {
        import("x", cells).notes(&["may be a boolean", "x:bool"]);
    }
    for cells in ["{a,b}", "['a']"] {
        import("x", cells).notes(&["looks like a list", "x:json"]);
    }
    import("x", "\u{1}").notes(&["looks like a boolean"]);
    for cells in ["\u{1}/\\0", "0x01/0x00", r"b'\x01'/b'\x00'"] {
        cli.clear();
        import("x", cells).fails_with(&["x:bool"]);
        import("x:bool", cells).ok();
        assert_eq!(
            cli.records(),
            json!({"u0": {"x": true}, "u1": {"x": false}})
        );
    }
}

#[test]
fn a_real_country_code_that_is_read_as_missing_is_counted() {
    let cli = UsersCli::new();
    let file = "user_id,country_code,team\na,NA,x\nb,NA,NA\nc,US,NA\n";
    cli.run_with_input(&["import", "-", "--null", "NA"], file)
        .notes(&["country_code of 2 rows, although NA"]);
}
