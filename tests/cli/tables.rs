use crate::tool::{Ran, Tool};

const CLEAN: &str = "key,value\ncafé,\"one, \"\"two\"\"\"\n007,1.50\nlines,\"a\nb\"\nempty,\n";
const LOADED: &str = "+5,10:café->one, \"two\"\n+3,4:007->1.50\n+5,3:lines->a\nb\n+5,0:empty->\n\n";

#[track_caller]
fn loaded_like_the_clean_file(options: &str, input: impl AsRef<[u8]>) -> Ran {
    let tool = Tool::holding(&[]);
    let ran = tool.feed(&format!("load FILE {options}"), input);
    assert_eq!(tool.ok("dump FILE"), LOADED, "{}", ran.stderr);
    ran
}

/// The clean file with each row's cells joined by `delimiter`, and then `ending`.
fn saved(delimiter: &str, ending: &str) -> String {
    let rows = [
        ["Key", "Value"],
        ["café", r#""one, ""two""""#],
        ["007", "1.50"],
        ["lines", "\"a\nb\""],
        ["empty", ""],
    ];
    rows.map(|row| row.join(delimiter) + ending).concat()
}

#[test]
fn a_table_loads_however_a_spreadsheet_has_saved_it() {
    for delimiter in [",", ";", "\t", "|", ", "] {
        let blank_row = format!("\r\n{delimiter}\r\n\r\n");
        for ending in ["\n", "\r\n", "\r", &blank_row, &format!("{delimiter}\n")] {
            let text = saved(delimiter, ending);
            let marked = format!("\u{feff}{text}");
            let utf16 = Vec::from_iter(marked.encode_utf16().flat_map(u16::to_le_bytes));
            for input in [text.as_bytes(), marked.as_bytes(), &utf16] {
                assert_eq!(loaded_like_the_clean_file("", input).stderr, "");
            }
        }
    }
    assert_eq!(loaded_like_the_clean_file("", format!("sep=;\n{}", saved(";", "\n"))).stderr, "");
    loaded_like_the_clean_file("--format tsv", saved("\t", "\n")).ok();
    loaded_like_the_clean_file("--delimiter ^", saved("^", "\n")).ok();
}

#[test]
fn titles_repeated_headers_and_other_columns_are_passed_over_with_a_message() {
    let titled = loaded_like_the_clean_file("", format!("Key\n\"Prices\", 2026,\n,\n{CLEAN}"));
    titled.says(0, &["line 1 and 1 more: skipped as a title"]);
    let joined = loaded_like_the_clean_file("", CLEAN.replace("007", "key,value\n007"));
    joined.says(0, &["line 3: skipped, since it repeats the header"]);
    loaded_like_the_clean_file("", saved(",", ",note\n")).says(0, &[r#"field "note""#]);
}

#[test]
fn columns_and_fields_are_chosen_by_name_or_number() {
    let renamed = CLEAN.replace("key,value", "sku,ttl");
    loaded_like_the_clean_file("--key sku --value TTL", &renamed).ok();
    loaded_like_the_clean_file("--key 1 --value 2 --header", format!("Title\n{renamed}")).ok();
    let bare = CLEAN.replace("key,value\n", "");
    assert_eq!(loaded_like_the_clean_file("--key 1 --value 2 --no-header", &bare).stderr, "");
    loaded_like_the_clean_file("--key 1 --value 2", &bare).says(0, &["line 1: taken for data"]);

    let tool = Tool::holding(&[]);
    tool.feed("load FILE --key id --value body", r#"{"id": 7, "body": [1]}"#).ok();
    tool.feed("load FILE", "stamp,value,key,ttl\n9,v,k,\n").ok();
    assert_eq!(tool.ok("dump FILE"), "+1,3:7->[1]\n+1,1@0000000000000009:k->v\n\n");
}

#[test]
fn quotes_in_tsv_that_may_be_content_get_a_message() {
    let (tool, input) = (Tool::holding(&[]), "key\t2024\n---\t---\na\t\"open\nb\t5\"\n");
    tool.feed("load FILE --key key --value 2024", input)
        .says(0, &["line 3: quotes", "line 2: skipped"]);
    tool.feed("load FILE --key key --value 2024 --no-quotes", input).ok();
    assert_eq!(tool.ok("dump FILE"), "+1,5:a->\"open\n+1,2:b->5\"\n\n");
    tool.feed("load FILE", "key\tvalue\nc\t\"Heroes\"\n").says(0, &["--no-quotes"]);
    assert_eq!(tool.feed("load FILE", "\"key\"\t\"value\"\n\"c\"\t1\n").stderr, "");
}

#[test]
fn a_table_that_could_be_misread_is_refused_with_its_cause() {
    for (options, input, cause) in [
        ("", &b"id,name\n1,a\n"[..], r#"line 1 has "id", "name""#),
        ("", b"key,name\n1,a\n", r#"no "value""#),
        ("", b"key,value,Key\n", "two columns are called"),
        ("", b"key,value\na,1,5\n", "line 2: the row has 3 cells"),
        ("", b"key,value\nTotal\n", "line 2: the row has only 1 of"),
        ("", b"key,value\na,\"5 inch\nb,2\n", "line 2: a quote is never closed"),
        ("", b"key,value\na,\"5 inch\nb,\"x\"\n", "line 2: cell 2 goes on"),
        ("", b"key,value\ncaf\xe9,1\n", "line 2: byte 4 is not UTF-8"),
        ("", b"Dear reader\n", "neither JSON Lines nor a table"),
        ("--key 1 --value 2", b"1,5;2\n3,5;4\n", "could be `,` or `;`"),
        ("--key 1 --value 3", b"a,b\n", "there is no column 3"),
        ("--no-header", b"key,value\n", "by its number"),
    ] {
        let tool = Tool::new();
        tool.feed(&format!("load FILE {options}"), input).says(3, &[cause, "0 records"]);
        assert!(!tool.0.path.exists());
    }
}

#[test]
fn input_of_another_kind_is_named() {
    let tool = Tool::holding(&[]);
    let dump = "\u{feff}+1,1:k->v\n\n".as_bytes();
    tool.feed("load other", dump).says(3, &["a dump that was saved as text"]);
    for (input, kind) in [
        (&b"\x1f\x8b\x08\0"[..], "gzip"),
        (b"BZh91AY&SY", "bzip2"),
        (b"PK\x03\x04\x14\0", ".xlsx"),
        (b"SQLite format 3\0", "SQLite"),
        (b"<!DOCTYPE html>", "a web page"),
        (b"\x7fELF\x02\x01\x01\0", "binary"),
        (&tool.0.bytes(), "a ringcache file"),
    ] {
        for line in ["load other", "load other --format dcache", "simulate -"] {
            let is_read_as_dump = line.ends_with("dcache") && kind == "binary";
            tool.feed(line, input).says(3, &[if is_read_as_dump { "expected `+`" } else { kind }]);
        }
    }
    assert!(!tool.path("other").exists());
}
