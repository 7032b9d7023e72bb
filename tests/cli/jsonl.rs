use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::tool::Tool;

const CLEAN: &str = r#"{"key": "café", "value": "🦀 one\r\n"}
{"key": "json", "value": "{\"a\": [1.50, null]}"}
{"key": "7", "value": "18446744073709551616"}
"#;
const LOADED: &str = "+5,10:café->🦀 one\r\n\n+4,19:json->{\"a\": [1.50, null]}\n\
                      +1,20:7->18446744073709551616\n\n";

#[track_caller]
fn assert_loads_like_the_clean_file(input: impl AsRef<[u8]>) {
    for line in ["load FILE", "load FILE --format jsonl"] {
        let tool = Tool::holding(&[]);
        assert_eq!(tool.feed(line, &input).stderr, "");
        assert_eq!(tool.ok("dump FILE"), LOADED);
    }
}

fn utf16(text: &str, bytes_of: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes_of).collect()
}

#[test]
fn a_clean_file_loads() {
    assert_loads_like_the_clean_file(CLEAN);
}

#[test]
fn a_byte_order_mark_is_skipped_also_where_files_were_joined() {
    assert_loads_like_the_clean_file(format!("\u{feff}{CLEAN}"));
    assert_loads_like_the_clean_file(CLEAN.replace('\n', "\n\u{feff}"));
}

#[test]
fn utf16_loads_in_either_order_with_or_without_a_mark() {
    for text in [CLEAN.to_owned(), format!("\u{feff}{}", CLEAN.replace('\n', "\r\n"))] {
        assert_loads_like_the_clean_file(utf16(&text, u16::to_le_bytes));
        assert_loads_like_the_clean_file(utf16(&text, u16::to_be_bytes));
    }
}

#[test]
fn any_line_ending_will_do_and_the_last_may_be_missing() {
    assert_loads_like_the_clean_file(CLEAN.replace('\n', "\r\n"));
    assert_loads_like_the_clean_file(CLEAN.replace('\n', "\r"));
    assert_loads_like_the_clean_file(CLEAN.trim_end());
}

#[test]
fn blank_lines_are_skipped() {
    assert_loads_like_the_clean_file(format!("\n{}", CLEAN.replace('\n', " \n\n \t\n")));
}

#[test]
fn a_value_that_is_itself_json_is_stored_as_written() {
    assert_loads_like_the_clean_file(
        r#"{"value": "\ud83e\udd80 one\r\n", "key": "caf\u00e9"}
           {"key": "json", "value": {"a": [1.50, null]} }
           {"key": 7, "value": 18446744073709551616}"#,
    );
}

#[test]
fn optional_fields_give_binary_data_an_expiry_and_a_stamp() {
    let (tool, before) = (Tool::holding(&[]), SystemTime::now());
    let input = r#"{"key_base64": "/w==", "value_base64": "AAE=", "stamp": "9", "expires": null}
                   {"key": "at", "value": "", "expires": 4102444800}
                   {"key": "ttl", "value": "", "ttl": "2h", "tll": 5}"#;
    tool.feed("load FILE", input).says(0, &[r#"ignored the unknown field "tll""#]);

    let entry = |key: &[u8]| tool.cache().get_entry(key).unwrap().unwrap();
    let (binary, hours) = (entry(b"\xff"), Duration::from_secs(7200));
    assert_eq!((binary.value(), binary.metadata().stamp()), (&[0, 1][..], 9));
    let expiry = |key| entry(key).metadata().expiry().unwrap();
    assert_eq!(expiry(b"at"), UNIX_EPOCH + Duration::from_secs(4_102_444_800));
    assert!((before + hours..=SystemTime::now() + hours).contains(&expiry(b"ttl")));
}

#[test]
fn an_expiry_may_be_in_any_zone_but_must_name_one() {
    let tool = Tool::holding(&[]);
    let load = |time| {
        tool.feed("load FILE", format!(r#"{{"key": "k", "value": "", "expires": "{time}"}}"#))
    };
    for time in [
        "2100-01-01 00:00:00Z",
        "2100-01-01T05:30:00+0530",
        "2100-01-01 02:00:00+02",
        "2100-01-01T05:30:00+05:30",
        "2099-12-31T20:00:00.0-04:00",
    ] {
        load(time).ok();
        assert_eq!(tool.json("list FILE --json")["expires"], "2100-01-01T00:00:00Z");
    }
    load("2100-01-01T00:00:00").says(3, &[r#"bad "expires""#]);
}

#[test]
fn a_bad_line_is_named_with_its_cause() {
    let (long_line, long_value) =
        ("x".repeat(200_000), format!(r#"{{"key": "k", "value": "{}"}}"#, "v".repeat(20_000)));
    for (bad, cause) in [
        (&b"key,value"[..], "not a JSON object"),
        (br#"[{"key": "k", "value": "v"}]"#, "found an array"),
        (b"{", "not closed"),
        (br#"{"key": "k" "value": "v"}"#, "at column 13"),
        (br#"{"key": "k"}"#, r#"no "value""#),
        (br#"{"key": null, "value": "v"}"#, "is null"),
        (br#"{"key": "", "value": "v"}"#, "the key is empty"),
        (br#"{"key": "k", "value": "\ud83e"}"#, "surrogate"),
        (br#"{"key": "k", "value_base64": "*"}"#, r#"bad "value_base64""#),
        (br#"{"key": "k", "value": "", "value_base64": ""}"#, "both"),
        (br#"{"key": "k", "value": "", "ttl": -1}"#, r#"bad "ttl""#),
        (br#"{"key": "k", "value": "", "stamp": 1.5}"#, r#"bad "stamp""#),
        (br#"{"key": "k", "value": "", "expires": "01/02/2100"}"#, r#"bad "expires""#),
        (b"{\"key\": \"caf\xe9\", \"value\": \"\"}", "byte 13 is not UTF-8"),
        (long_line.as_bytes(), "the line exceeds"),
        (long_value.as_bytes(), "use a larger capacity"),
    ] {
        let tool = Tool::holding(&[]);
        tool.write("input", [CLEAN.as_bytes(), b"\r\n", bad, b"\n", CLEAN.as_bytes()].concat());
        tool.run("load FILE input").says(3, &["input: line 5: ", cause, "3 records were stored"]);
        assert_eq!(tool.ok("dump FILE"), LOADED);
    }
}

#[test]
fn malformed_utf16_is_refused_and_not_patched_up() {
    let (tool, clean) = (Tool::holding(&[]), utf16(CLEAN, u16::to_le_bytes));
    tool.feed("load FILE", [&clean[..], b"\x3e\xd8a\0"].concat()).says(3, &["line 4", "surrogate"]);
    tool.feed("load FILE", [&clean[..], b"{"].concat()).says(3, &["line 4", "inside a character"]);
}

#[test]
fn a_time_in_an_unclear_unit_is_refused_until_the_unit_is_named() {
    let tool = Tool::holding(&[("k", "live")]);
    let load = |options, field| {
        tool.feed(
            &format!("load FILE {options}"),
            format!(r#"{{"key": "k", "value": "", {field}}}"#),
        )
    };
    load("", r#""expires": 4102444800000"#).says(3, &["looks like milliseconds"]);
    load("", r#""expires": 3600"#).says(3, &["long past", r#""ttl""#]);
    load("", r#""ttl": "5M""#).says(3, &["`M` is unclear"]);
    load("", r#""key": "other""#).says(3, &[r#""key" is given twice"#]);
    assert_eq!(tool.ok("get FILE k"), "live");
    load("--time-unit ms", r#""expires": 4102444800000"#).ok();
    assert_eq!(tool.json("list FILE --json")["expires"], "2100-01-01T00:00:00Z");
    load("", r#""stamp": 18406344968864231000"#).says(0, &["looks rounded"]);
    load("", r#""ttl": 4102444800"#).says(0, &[r#"call it "expires""#]);
    load("", r#""expires": 1500000000, "b": 1, "a": 2"#)
        .says(0, &["already expired", r#"fields "a", "b""#]);
}
