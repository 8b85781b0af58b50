//! A config value is refused whole, or else reads back from its own text.
#![no_main]

use approx_evict::syntax::{Settings, TEXTS};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    for name in TEXTS {
        let (mut settings, mut read_back) = (Settings::default(), Settings::default());
        if settings.set(name, data).is_ok() {
            read_back.set(name, settings.text(name).as_bytes()).unwrap();
        }
        assert_eq!(settings, read_back);
    }
});
