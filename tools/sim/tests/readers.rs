//! However a trace was saved, it reads as the clean file does, or the error says where and why.

use std::io::Write;

use approx_evict::policy::{ExactPolicy, Policy};
use approx_harness::{note_skipped, project_root};
use approx_sim::simulate::{Simulated, Simulation};
use approx_sim::trace::{Format, ReadOptions, Step, Trace};

type Content = (Vec<u32>, Vec<u32>);

/// The reads and their keys' sizes, with the keys numbered by their first read.
fn content(trace: &Trace) -> Content {
    let mut keys = Vec::new();
    let mut number = |key| {
        keys.extend((!keys.contains(&key)).then_some(key));
        keys.iter().position(|&other| other == key).unwrap() as u32
    };
    let reads = trace.requests().map(&mut number).collect();
    (reads, keys.iter().map(|&key| trace.sizes[key as usize]).collect())
}

fn read_with(name: &str, bytes: &[u8], options: &ReadOptions) -> Result<Content, String> {
    let trace = Trace::read(name, bytes, options).map_err(|error| format!("{error:#}"))?;
    Ok(content(&trace))
}

fn read(bytes: impl AsRef<[u8]>) -> Result<Content, String> {
    read_with("trace", bytes.as_ref(), &ReadOptions::default())
}

const CLEAN: &str = "key,size\na,10\nb,20\na,10\n";

fn clean() -> Result<Content, String> {
    Ok((vec![0, 1, 0], vec![10, 20]))
}

fn unsized_clean() -> Result<Content, String> {
    Ok((vec![0, 1, 0], vec![400, 400]))
}

fn oracle_record(key: u64, size: u32) -> Vec<u8> {
    [&7u32.to_le_bytes()[..], &key.to_le_bytes(), &size.to_le_bytes(), &(-1i64).to_le_bytes()]
        .concat()
}

#[test]
fn tables_as_people_save_them() {
    for text in [
        CLEAN,
        "key,size\na,1.0E+01\nb,20\na,10\nTotal,40\n",
        "\u{feff}key,size\r\na,10\r\nb,20\r\na,10",
        "key,size\ra,10\rb,20\ra,10\r",
        "KEY;Size\na;10,0\nb;20\na;10\n",
        "time\tSize\tKey\n1\t10\ta\n2\t20\tb\n3\t10\ta\n",
        "Cache trace, December\n\nsep=,\nkey,size\n\na,10\n,\n  \nb , 20.0\na,10,,\n",
        "\"key\",\"size\"\n\"a,\"\"x\",\"10\"\nb,20\n\"a,\"\"x\",99\n",
    ] {
        assert_eq!(read(text), clean(), "{text:?}");
    }
    let options = ReadOptions {
        key_column: Some("URL".into()),
        size_column: Some("len".into()),
        ..ReadOptions::default()
    };
    assert_eq!(read_with("t", b"id,url,len\n1,a,10\n2,b,20\n3,a,10\n", &options), clean());
}

#[test]
fn utf_16_with_and_without_a_mark() {
    for text in [CLEAN.to_string(), format!("\u{feff}{CLEAN}")] {
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            assert_eq!(read(text.encode_utf16().flat_map(order).collect::<Vec<_>>()), clean());
        }
    }
}

#[test]
fn compression_is_told_by_content_and_damage_is_reported() {
    let mut gz = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gz.write_all(CLEAN.as_bytes()).unwrap();
    let xz = liblzma::encode_all(CLEAN.as_bytes(), 1).unwrap();
    for packed in [gz.finish().unwrap(), xz, zstd::encode_all(CLEAN.as_bytes(), 1).unwrap()] {
        assert_eq!(read(&packed), clean());
        assert!(read(&packed[..packed.len() - 5]).unwrap_err().contains("compression is damaged"));
    }
}

#[test]
fn keys_monitor_and_oracle() {
    assert_eq!(read("a\r\n\r\nb\r\na\r\n"), unsized_clean());
    assert_eq!(read("key\na\nb\na\n"), unsized_clean());
    assert_eq!(read(b"\xff1\n\xfe1\n\xff1\n"), unsized_clean());
    let whole_lines = ReadOptions { format: Some(Format::Keys), ..ReadOptions::default() };
    assert_eq!(read_with("t.csv", b"a,1\na,2\na,1\n", &whole_lines), unsized_clean());

    let capture = r#"OK
1.1 [0 [::1]:5] "GET" "a \"b\"; \xff"
1.2 [0 lua] "setex" "a \"b\"; \xff" "60" "012345678\n"
1.3 [0 unix:/s] "PING"
1.4 [1 127.0.0.1:5] "get" "a \"b\"; \xff"
1.5 [1 127.0.0.1:5] "MSET" "unread" "v" "a \"b\"; \xff" "01234567890123456789"
1.6 [0 127.0.0.1:5] "MGET" "a \"b\"; \xff"
"#;
    assert_eq!(read(capture), clean());
    assert_eq!(
        read([oracle_record(9, 10), oracle_record(4, 20), oracle_record(9, 30)].concat()),
        clean()
    );
}

#[test]
fn errors_name_the_cause_and_the_line() {
    let cases: [(&[u8], &str); 20] = [
        (b"", "no requests"),
        (b"key,size\n", "no requests"),
        (b"key,size\r\n\r\na,10\r\nb,ten\r\n", "line 4: the size 'ten' is not a whole number"),
        (b"key;size\na;1.000\n", "line 2: the size '1.000'"),
        (b"key,size\na,99999999999\n", "line 2: the size 99999999999 is above the limit"),
        (b"key,size\na,1,000\n", "line 2: it has 3 fields"),
        (b"key,size\na\n", "line 2: the size is missing"),
        (b"key,size\n\"a,1\nb,2\n", "line 2: a quote is not closed"),
        (b"key,Key\na,b\n", "line 1: two columns"),
        (b"a,10\nb,20\n", "line 1: no header"),
        (b"1.1 [0 lua] \"GE\n1.2 [0 lua] \"GET\" \"a\"", "line 1: the quote"),
        (b"a,10\nkey,20\nb,10\n", "line 1: no header"),
        (b"id,GET\nb,GET\n", "line 1: no header"),
        (b"cache_key,shardKey\na,b\n", "'cache_key' and 'shardKey'; name one with --key-column"),
        (b"key,op\na,get\nb,frob\n", "line 3: the operation 'frob' is unknown"),
        (b"key,op_count\na,99999999999\n", "line 2: the count 99999999999 is above the limit"),
        (b"10 8 0 1\n18 8 0 2\n", "line 1: no header"),
        (b"{\"name\":\"a\"}\n", "--key-column"),
        (b"{\"key\":1}\n{\"key\":\n{\"key\":1}\n", "line 2: it is not a JSON object"),
        (b"PK\x03\x04", "spreadsheet"),
    ];
    for (bytes, wanted) in cases {
        let error = read(bytes).unwrap_err();
        assert!(error.contains(wanted), "{wanted}: {error}");
    }
    assert!(
        read(&[oracle_record(1, 1), oracle_record(2, 1)].concat()[..40])
            .unwrap_err()
            .contains("record 2: it is cut short")
    );
    assert!(read("k".repeat(70_000)).unwrap_err().contains("limit of 65536"));
}

fn notes(text: &str) -> String {
    Trace::read("trace", text.as_bytes(), &ReadOptions::default()).unwrap().notes.join("\n")
}

#[test]
fn other_tools_formats_read_as_the_clean_file_and_say_what_was_chosen() {
    let log = |request: &str, answer: &str| {
        format!("::1 - bob [01/May/2026:00:00:00 +0000] \"{request}\" {answer}\n")
    };
    let access_log = [
        log("GET /a?x=\\\" y HTTP/1.1", "304 -"),
        log("POST /b HTTP/1.1", "200 99"),
        log("GET /b HTTP/2.0", "200 20 \"-\" \"agent\""),
        log("-", "400 0"),
        log("GET /c HTTP/1.1", "404 7"),
        log("GET /a?x=\\\" y HTTP/1.1", "200 10"),
    ];
    for (text, noted) in [
        ("id,cache_key,bytes\n0,a,10\n1,b,20\n2,a,10\n", "from 'cache_key', and not from 'id'"),
        (
            "0,a,1,0,5,get,0\n0,a,1,10,5,set,60\n1,b,c,3,20,5,gets,0\n2,a,1,10,5,get,0\n",
            "Twitter's",
        ),
        ("0 7 10\n1\t8  20\n1 7 10\n", "webcachesim's"),
        ("size time url\n10 1 7\n20 2 8\n10 3 7\n", "from 'url'"),
        (
            "{\"key\":7,\"size\":10}\n{\"size\":20,\"key\":\"b\"}\n{\"key\":7,\"size\":10}\n{\"ke",
            "last line, 4",
        ),
        (&access_log.concat(), "3 lines are no GET"),
        (
            "1 [0 a] \"SET\" \"a\" \"0123456789\"\n1 [0 a] \"MGET\" \"a\" \"b\" \"a\"\n1 [0 a] \"SET\" \"b\" \"01234567890123456789\"\n1 [0 a] \"GE",
            "cut short",
        ),
    ] {
        assert_eq!(read(text), clean(), "{text}");
        assert!(notes(text).contains(noted), "{text}: {}", notes(text));
    }
    let with_writes =
        "key,key_size,op,size\na,1,GET,0\na,1,SET,10\nb,1,SET,20\nb,1,GET,\na,1,get,10\n";
    assert_eq!(read(with_writes), clean());
    assert_eq!(read("key,size\na,10\nkey,size\nb,20\na,10\n"), clean());
    assert!(notes("id,size\n1,10\n2,10\n").contains("no key is read twice"));
}

#[test]
fn a_damaged_first_row_is_not_taken_for_a_title() {
    let twitter = "2,b,1,20,7,get,0\n3,a,1,10,7,get,0\n";
    assert_eq!(read(format!("n/a,a,1,10,7,get,0\n{twitter}")), clean());
    assert_eq!(read(format!("Cluster 52,,,,,,\n1,a,1,10,7,get,0\n{twitter}")), clean());
    let json = "{\"key\": \"b\"}\n{\"key\": \"a\"}\n";
    for text in [
        format!("1,a,1,10,7,get.,0\n{twitter}"),
        format!("{{\"key\": NaN}}\n{json}"),
        "1 5 ten\n2 6 20\n3 5 10\n".into(),
        "[{\"key\": \"a\"}, {\"key\": \"b\"}]".into(),
    ] {
        assert!(read(&text).unwrap_err().starts_with("line 1:"), "{text}");
    }
}

#[test]
fn a_key_is_not_taken_for_a_header() {
    for text in
        ["key\nb\nkey\n", "user:key\nb\nuser:key\n", "my_key\nb\nmy_key\n", "a b\nid\na b\n"]
    {
        assert_eq!(read(text), unsized_clean(), "{text}");
    }
}

#[test]
fn counts_and_deletions_are_honoured() {
    let text =
        "key,op,op_count,size\na,GET,3,10\nb,DELETE,1,\na,DELETE,2,\na,GET,0,10\na,GET,1,10\n";
    let trace = Trace::read("trace", text.as_bytes(), &ReadOptions::default()).unwrap();
    let (read, delete) = (Step::Read(0), Step::Delete(0));
    assert_eq!(trace.steps().collect::<Vec<_>>(), [read, read, read, delete, read]);
    for policy in [
        Simulated::Sampled(Policy::Adaptive),
        Simulated::Exact(ExactPolicy::Lru),
        Simulated::Belady,
    ] {
        assert_eq!(Simulation::at_share(&trace, 1.0).run(policy).miss_ratio(), 0.5);
    }
    let first_two = ReadOptions { requests: Some(2), ..ReadOptions::default() };
    assert_eq!(read_with("trace", text.as_bytes(), &first_two), Ok((vec![0, 0], vec![10])));
    let one_key = ReadOptions { max_keys: Some(1), ..ReadOptions::default() };
    assert!(
        read_with("trace", CLEAN.as_bytes(), &one_key)
            .unwrap_err()
            .contains("limit of 1 distinct keys")
    );
}

#[test]
fn one_workload_as_nine_tools_write_it() {
    let Ok(files) = std::fs::read_dir(project_root().join("../shared/cases/files")) else {
        return note_skipped("no files at ../shared/cases/files");
    };
    let read = |file: std::io::Result<std::fs::DirEntry>| {
        let trace = Trace::open(&file.unwrap().path(), &ReadOptions::default()).unwrap();
        assert_eq!(
            (trace.len, trace.sizes.len(), trace.footprint()),
            (600, 213, 168_192),
            "{}",
            trace.name
        );
        content(&trace)
    };
    let contents: Vec<_> = files.map(read).collect();
    assert!(contents.len() >= 9 && contents.iter().all(|content| *content == contents[0]));
}
