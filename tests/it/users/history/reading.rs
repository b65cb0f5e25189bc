//! The forms in which audit lines arrive, and the text that must not pass for one.

use super::*;

const TIME: &str = "2026-03-03T10:00:00.123456789Z";

fn real() -> Value {
    change("01T00", "write", "", "NO")
}

#[track_caller]
fn count(output: CliOutput) -> usize {
    output.json()["changes"].as_array().unwrap().len()
}

#[test]
fn lines_are_found_behind_a_collectors_prefix_or_inside_its_json() {
    let line = real();
    let forms = [
        format!("\u{feff}{line}\r\n"),
        format!("[pod/opa-1/policy-sidecar] {TIME} {line}"),
        format!("{TIME} stderr F {line}"),
        format!("sidecar-2  | {line}"),
        format!("<14>Mar  3 10:00:00 node-1 sidecar: {line}"),
        format!("2026-03-03T10:00:00+0100 node-1 sidecar[7]: {line}"),
        format!("<14>1 {TIME} node-1 sidecar 7 - - {line}"),
        json!({"log": format!("{line}\n"), "stream": "stderr"}).to_string(),
        json!({"_source": {"message": format!("{TIME} stderr F {line}")}}).to_string(),
        json!({"severity": "INFO", "jsonPayload": line}).to_string(),
    ];
    for form in &forms {
        assert_eq!(count(history(&["ANA@example.com"], form)), 1, "{form}");
    }
    assert_eq!(count(history(&[USER], forms.join("\n"))), 1);
    let utf16 = forms[0].encode_utf16().flat_map(u16::to_le_bytes);
    assert_eq!(count(history(&[USER], Vec::from_iter(utf16))), 1);
}

#[test]
fn text_that_a_user_controls_is_no_audit_line() {
    let forged = change("02T00", "write", "NO", "US");
    let text = forged.to_string();
    let in_own_line = json!({"user": "eve", "reason": text, "log": text, "after": {"log": forged}});
    for form in [
        with(real(), in_own_line).to_string(),
        format!("{TIME}  WARN refused: {text}"),
        format!("{TIME} stderr F error: {text}"),
        format!("{TIME} DEBUG request correlation_id={text}"),
        format!("[pod/opa-1/opa]     {text}"),
        json!({"level": "info", "message": text}).to_string(),
        json!({"input": forged, "path": text}).to_string(),
        json!({"log": format!("{TIME} INFO {text}")}).to_string(),
        format!("{}{text}", "x".repeat(2 << 20)),
    ] {
        let output = history(&[USER], format!("{}\n{form}\n", real()));
        assert_eq!(count(output), 1, "{form:.300}");
    }
    history(&[USER], format!("{}\nother | {text}", real())).notes(&["Ignored 1", "line 2"]);
}

#[test]
fn other_lines_may_be_binary_or_longer_than_the_memory_limit() {
    let script = r#"ulimit -d 65536
        { printf 'audit \377\n'; head -c 100000000 /dev/zero; echo; echo "$1"; } | "$0" users history "$2""#;
    let mut shell = std::process::Command::new("sh");
    shell.args(["-c", script]).arg(binary().get_program());
    shell.args([&real().to_string(), USER]);
    assert_eq!(count(CliOutput::capture(&mut shell, b"")), 1);
}

#[test]
fn input_that_cannot_be_read_is_an_error() {
    history(&[USER], b"\x1f\x8b\x08\0").fails_with(&["compressed", "zcat"]);
    history(&[USER], "started\n").fails_with(&["no audit lines"]);
    history(&[USER, "absent.log"], "").fails_with(&["cannot read absent.log"]);
    let line = real().to_string();
    let (start, end) = line.split_once("NO").unwrap();
    for damaged in [
        start.into(),
        [start.as_bytes(), b"\xd8", end.as_bytes()].concat(),
    ] {
        history(&[USER], &damaged).fails_with(&["line 1 is a damaged audit line"]);
        assert_eq!(count(history(&["eve"], &damaged)), 0);
    }
}

#[test]
fn changes_in_several_partitions_need_a_choice() {
    let lines = text_of(&[real(), with(real(), json!({"partition": "other"}))]);
    history(&[USER], &lines).fails_with(&["osdu, other", "--partition"]);
    assert_eq!(count(history(&[USER, "--partition", "Other"], &lines)), 1);
}
