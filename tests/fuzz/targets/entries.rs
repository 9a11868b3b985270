//! The entry decoder, behind a checksum that holds.
#![no_main]

use cache_core::entry::Entry;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let stored = [b"MB\x01", &crc32fast::hash(data).to_le_bytes()[..], data].concat();
    if let Some(entry) = Entry::decode(&stored.into()) {
        assert_eq!(Entry::decode(&entry.encode().unwrap().into()), Some(entry));
    }
});
