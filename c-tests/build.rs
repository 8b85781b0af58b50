//! Reads the committed header back into Rust, for the test of its layouts.

fn main() {
    let header = "../include/approx_evict.h";
    println!("cargo::rerun-if-changed={header}");
    let builder = bindgen::builder().header(header).allowlist_type("approx_.*").layout_tests(true);
    let path =
        std::path::Path::new(&std::env::var("OUT_DIR").expect("cargo sets it")).join("header.rs");
    builder
        .generate()
        .expect("the header parses")
        .write_to_file(path)
        .expect("OUT_DIR is writable");
}
