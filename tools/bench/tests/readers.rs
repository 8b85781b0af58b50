//! However a trace was saved, it reads as the clean file does, or the error says where and why.

use std::io::Write;

use approx_bench::trace::{Format, ReadOptions, Trace};

type Content = (Vec<u32>, Vec<u32>);

fn read_with(name: &str, bytes: &[u8], options: &ReadOptions) -> Result<Content, String> {
    let trace = Trace::read(name, bytes, options).map_err(|error| format!("{error:#}"))?;
    Ok((trace.requests().collect(), trace.sizes))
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
    let cases: [(&[u8], &str); 12] = [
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
        (b"1.1 [0 lua] \"GET\" \"a\"\n1.2 [0 lua] \"GE", "line 2: the quote"),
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
