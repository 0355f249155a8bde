//! All that a guest's agent says.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    drowse_link::fuzz::stream(input);
});
