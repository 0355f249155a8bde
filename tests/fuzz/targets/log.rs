//! An NVCache file, as recovery reads it.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    drowse_nvcache::recover_bytes(input);
});
