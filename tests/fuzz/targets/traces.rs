//! Block traces and recordings, in every format and compression.

#![no_main]

use drowse_trace::{Options, Source, Trace};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let source = Source::Memory { name: "fuzz".into(), bytes: input.to_vec().into() };
    match Trace::open(&source, &Options::default()) {
        Ok(Trace::Block(mut trace)) => while let Ok(Some(_)) = trace.next_access() {},
        Ok(Trace::Recording(mut recording)) => while let Ok(Some(_)) = recording.next_record() {},
        Err(_) => {}
    }
});
