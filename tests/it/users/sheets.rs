//! `users import` of CSV files, in the forms in which spreadsheets save them.

use serde_json::json;

use super::*;

const CLEAN: &str = "\
user_id,country_code,site,level:json,badge,ttl
ana@example.com,NO,Tromsø,3,007,3600
bo@example.com,NA,\"Windhoek; \"\"north\"\", 2\",,A1,
josé@example.com,br,São Paulo,true,,86400
";

fn with_separator(separator: &str) -> String {
    CLEAN
        .replace(',', separator)
        .replace(&format!("{separator} 2"), ", 2")
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

#[test]
fn each_way_to_save_a_sheet_gives_the_same_records() {
    let cli = UsersCli::new();
    let (header, rows) = CLEAN.split_once('\n').unwrap();
    let texts = [
        CLEAN.into(),
        with_separator(";"),
        with_separator("\t"),
        with_separator("|"),
        format!("sep=;\n{}", with_separator(";")),
        with_separator("  , "),
        with_separator("\u{a0},"),
        format!("\u{feff}{}\u{1a}", CLEAN.replace('\n', "\r\n")),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace('\n', ",,\n,,,,,\n\n"),
        CLEAN.lines().map(|line| format!(",{line}\n")).collect(),
        format!("[Draft] Staff, by \"user id,,,\n\"Exported\ntoday\"\n,,,\n{CLEAN}"),
        format!("{}{CLEAN}", "title\n".repeat(99)),
        format!("User ID,Country Code,Site,Level:JSON,BADGE,TTL\n{rows}"),
        format!("\"userId\",\"countryCode\",site,level : json,badge:text,ttl\n{rows}"),
        format!("\"User\nID\",\"Country\nCode\",site\u{200e},le\u{200b}vel:json,badge,ttl\n{rows}"),
        CLEAN.replace("A1,", "A1"),
        CLEAN.replace("\nbo", &format!("\n{header}\nbo")),
        CLEAN
            .replace("true", "TRUE")
            .replace("3600", "\"3,600\"")
            .replace("86400", "86 400.00"),
    ];
    let encoded = [
        utf16(
            &format!("\u{feff}{}", with_separator("\t")),
            u16::to_le_bytes,
        ),
        utf16(CLEAN, u16::to_le_bytes),
        utf16(CLEAN, u16::to_be_bytes),
        encoding_rs::WINDOWS_1252.encode(CLEAN).0.into(),
    ];
    let expected = json!({
        "ana@example.com": {"country_code": "NO", "site": "Tromsø", "level": 3, "badge": "007"},
        "bo@example.com": {"country_code": "NA", "site": "Windhoek; \"north\", 2", "badge": "A1"},
        "josé@example.com": {"country_code": "BR", "site": "São Paulo", "level": true},
    });
    for file in texts.map(String::into_bytes).into_iter().chain(encoded) {
        let output = cli.import(&file);
        let shown = String::from_utf8_lossy(&file);
        assert_eq!(cli.records(), expected, "{shown}{output:?}");
        let minutes: Vec<_> = cli
            .sidecar
            .list()
            .values()
            .map(|it| it["ttl"].as_u64().unwrap().div_ceil(300) * 5)
            .collect();
        assert_eq!(minutes, [60, 15, 1440], "{shown}");
        cli.clear();
    }
}

#[test]
fn ambiguous_input_is_refused_with_its_line_and_cause_and_nothing_is_written() {
    let cli = UsersCli::new();
    let too_many_titles = format!("{}{CLEAN}", "title\n".repeat(100));
    for (file, reason) in [
        (
            "user_id,level\na,1\nb,\nc,-2.5",
            "line 1: the column level needs a type: on line 2, 1 looks like a number",
        ),
        (
            "user_id,suspended\na,TRUE\nb,false",
            "suspended:json for numbers",
        ),
        ("user_id;score\na;1,5\nb;1 200", "the column score"),
        (
            "user_id;score:json\na;1,5",
            "line 2: score: 1,5 is not JSON",
        ),
        ("user_id,ttl\na,1.000", "line 2: ttl: 1.000 may mean"),
        ("user_id,ttl\na,15M", "line 2: ttl: expected whole seconds"),
        (
            "user_id,expires_at\na,01/02/2030",
            "line 2: expires_at: expected an RFC 3339",
        ),
        (
            "title\n\nuser_id,site\n\na,\"two\nlines\"\n\nA,x",
            "line 8: A is also on line 5",
        ),
        (
            "user_id,site\na,Oslo, Norway",
            "line 2: column 3 has no heading",
        ),
        (
            "title\nuser_id,site\na,\"Oslo\nb,\"Bergen\"",
            "line 3: a cell begins with a quote",
        ),
        ("user_id,site\na,x\n,y", "line 3: user_id is empty"),
        (
            "user_id,site\na,x\nTotal: 1 user,",
            "line 3: Total: 1 user looks like a comment",
        ),
        ("user_id,site\na,x\nb;y\n", "line 3: b;y looks like"),
        ("user_id,n:json\na,1\nTotal,1", "line 3: Total looks like"),
        ("user_id,site\na,x\n---,---", "line 3: --- looks like"),
        (
            "user_id;site\na;x\nb,y\n",
            "line 3: b,y looks like a whole row",
        ),
        ("user_id,site\na@x,x\nConfidential,", "line 3: Confidential"),
        ("user_id,suspended\na@x,TR\nUE\n", "line 3: UE looks like"),
        ("user_id,site\nAna <a@x>,x", "line 2: Ana <a@x>"),
        (
            "user_id,site\n'a@x,x",
            "a stray character before the user id",
        ),
        ("user_id,level\na,1\nb,N/A\nc,#REF!", "the column level"),
        ("user_id,suspended\na,WAHR", "the column suspended"),
        ("user_id,groups\na,[]", "the column groups"),
        ("user_id,groups\na,System.Object[]", "PowerShell"),
        (
            "user_id,level:int\na,1",
            "line 1: level:int has an unknown type",
        ),
        ("user_id,TTL (seconds)\na,60", "a column named ttl"),
        (
            "user_id,expires\na,2001-01-01",
            "would not make the record expire",
        ),
        ("user_id,ttl\na,0.500", "line 2: ttl"),
        ("user_id,ttl\na,\"3,600.000\"", "line 2: ttl"),
        (
            "user_id,site,suspended:json\na,x",
            "line 2: the last row is short",
        ),
        (
            "a@x,Oslo\nuser_id,site\nz@x,Rio",
            "line 1 looks like a user's row",
        ),
        (
            "Sorted by,User ID\nuser_id,site\na,x",
            "line 2: user_id begins another",
        ),
        (
            "user_id,site,n\nb@x,\",x\nc@x,\",y",
            "line 2: a quoted cell here contains the row",
        ),
        ("user_id,site\na,x\n#b,y", "line 3: #b looks like a comment"),
        (
            "user_id,site\na,x\nUser ID,Room",
            "line 3: User ID begins another header",
        ),
        ("user_id,site\n1.0876E+20,x", "rounded"),
        ("user_id,Cost Center,cost_center\na,x,y", "the same column"),
        ("user_id,user_detail\na,{}", "each attribute a column"),
        (
            "email,country_code\na,US",
            "no header with a user_id column",
        ),
        (&too_many_titles, "no header"),
        ("PK\x03\x04\x14\0", ".xlsx"),
        ("user_id\na\0", "not text"),
    ] {
        cli.import(file).fails_with(&[reason]);
    }
    cli.import(b"user_id,site\na,Troms\xc3\xb8\nb,Troms\xf8")
        .fails_with(&["line 3 is not UTF-8"]);
    cli.import(b"\x1f\x8b\x08\0")
        .fails_with(&["not text", "unpack"]);
    assert_eq!(cli.records(), json!({}));
}

#[test]
fn the_advice_on_a_code_page_can_be_followed() {
    let cli = UsersCli::new();
    let file = encoding_rs::WINDOWS_1251
        .encode("user_id,site\na,Новосибирск\n")
        .0;
    cli.import(&file)
        .fails_with(&["Новосибирск", "--encoding windows-1251"]);
    cli.run_with_input(&["import", "-", "--encoding", "windows-1251"], &file)
        .ok();
    assert_eq!(cli.records(), json!({"a": {"site": "Новосибирск"}}));

    let on_a_mac = encoding_rs::MACINTOSH.encode("user_id,site\ra,Zürich\r").0;
    cli.import(&on_a_mac)
        .fails_with(&["line 2", "\"Zürich\" with --encoding macintosh"]);
    cli.run_with_input(&["import", "-", "--encoding", "macintosh"], &on_a_mac)
        .ok();
    cli.run_with_input(&["import", "-", "--encoding", "windows-1252"], CLEAN)
        .fails_with(&["is UTF-8"]);
    assert_eq!(cli.records(), json!({"a": {"site": "Zürich"}}));
}

#[test]
fn only_title_case_headings_are_renamed_and_a_note_says_so() {
    let cli = UsersCli::new();
    let output = cli
        .import("user_id,costCenter,Site,mixed\na,x,y,1\nb,,,high")
        .ok();
    assert!(
        output
            .stderr
            .contains("mixed is stored as text, although on line 2"),
        "{output:?}"
    );
    assert_eq!(
        cli.records()["a"],
        json!({"costCenter": "x", "Site": "y", "mixed": "1"})
    );
    let output = cli.import("User ID,Cost Center,HomeSite\na,x,y").ok();
    assert!(
        output
            .stderr
            .contains("Cost Center is cost_center, HomeSite is home_site"),
        "{output:?}"
    );
    assert_eq!(
        cli.records()["a"],
        json!({"cost_center": "x", "home_site": "y"})
    );
}
