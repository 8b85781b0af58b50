//! `make header`: writes include/approx_evict.h.

fn main() -> std::io::Result<()> {
    std::fs::write(
        approx_harness::project_root().join("include/approx_evict.h"),
        c_tests::generated_header(),
    )
}
