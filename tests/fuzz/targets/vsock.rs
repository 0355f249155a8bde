//! A guest's vsock packets and credit.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    drowse_link::fuzz::packets(input);
});
