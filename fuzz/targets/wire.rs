//! Any bytes are read or refused by every message and codec, and what was read survives being sent on.

#![no_main]

#[path = "../../schema/mod.rs"]
mod schema;
// `schema` has this only with the feature `station`, which would bring in much else.
#[path = "../../schema/text.rs"]
mod text;

use schema::{
    Catalog, Key, Problem, Row, Tag, Value,
    codec::{Packed, decode_values, decompress, encode_values},
    message::*,
};
use serde::{Serialize, de::DeserializeOwned};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if bytes.starts_with(b"{") {
        messages(bytes);
    }
    codecs(bytes);
});

fn round_trip<T: Serialize + DeserializeOwned>(bytes: &[u8]) {
    let Ok(message) = serde_json::from_slice::<T>(bytes) else { return };
    let (name, sent) = (std::any::type_name::<T>(), serde_json::to_string(&message).unwrap());
    let received: T = serde_json::from_str(&sent).unwrap_or_else(|error| panic!("{name} {sent}: {error}"));
    assert_eq!(serde_json::to_string(&received).unwrap(), sent, "{name}");
}

fn messages(bytes: &[u8]) {
    macro_rules! each {
        ($($message:ty),*) => { $(round_trip::<$message>(bytes);)* };
    }
    each!(Commit, Decision, CommitsRequest, CommitsReply, ReadRequest, ReadReply, SelectRequest, SelectReply);
    each!(SyncRequest, SyncReply, CompareRequest, CompareReply, LoadRequest, LoadStart, TablesReply, Problem);
    each!(PlanRequest, PlanReply, HotRequest, HotReply, ReleaseRequest);
    each!(Hello, Heartbeat, Indication, Confirmation, Reset, Value);

    // A client works with whatever tables a station describes.
    let Ok(catalog) = serde_json::from_slice::<Catalog>(bytes) else { return };
    for table in &catalog.tables {
        let parts: Vec<&str> = catalog.origin.split('/').collect();
        if let Ok(id) = table.parse_key(&parts) {
            assert_eq!(table.row_id(&id.key), Ok(id), "a canonical key has one spelling");
        }
        let values = table.columns.iter().map(|column| column.default.clone()).collect();
        let row = Row::present(table.clone(), values);
        assert!(row.satisfies(row.tag()));
        std::hint::black_box((row.satisfies(Tag::parse(&catalog.origin)), row.id.locus(), row.stored_key()));
    }
}

fn codecs(bytes: &[u8]) {
    if let Ok(values) = decode_values(bytes) {
        assert_eq!(decode_values(&encode_values(&values)).unwrap(), values);
        assert_eq!(
            serde_json::from_str::<Vec<Value>>(&serde_json::to_string(&values).unwrap()).unwrap(),
            values
        );
    }
    let packed = Packed(bytes.to_vec());
    for width in 1..=2 {
        if let Ok(keys) = packed.to_keys(width, 100) {
            assert!(keys.iter().all(|key: &Key| key.len() == width));
            assert_eq!(Packed::from_keys(&keys).to_keys(width, 100).unwrap(), keys);
        }
    }
    if let Ok(hashes) = packed.to_hashes() {
        assert_eq!(Packed::from_hashes(hashes), packed);
    }
    if let Ok(Some((frame, length))) = LoadFrame::decode(bytes) {
        assert!(length <= bytes.len());
        assert_eq!(LoadFrame::decode(&frame.encode()).unwrap().unwrap().0, frame);
    }
    if let Ok(expanded) = decompress(bytes, 1 << 16) {
        assert!(expanded.len() <= 1 << 16);
    }
    if let Ok(text) = text::decode(bytes) {
        assert!(!text.contains(['\r', '\0']));
    }
}
