//! Types from other crates, as users would pass them.

use super::assert_all_arrive;
use crate::way::{Way, each_way};
use multi_proc::prelude::*;
use multi_testkit::{Case, cases};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::process::Command;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Sample {
    Metadata(Box<cargo_metadata::Metadata>),
    Map(Box<geojson::GeoJson>),
    Config(toml::Value),
    ConfigDate(toml::value::Datetime),
    Time(chrono::DateTime<chrono::FixedOffset>, chrono::NaiveDate),
    Price(rust_decimal::Decimal),
    Id(uuid::Uuid),
    Version(semver::Version, semver::VersionReq),
    Index(indexmap::IndexMap<i32, String>),
    Matrix(ndarray::Array2<f64>),
}

/// Serde reads these through its buffer.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type")]
enum Tagged {
    Some { sample: Sample },
}

const MAP: &str = r#"{"type": "FeatureCollection", "source": "survey", "features": [
    {"type": "Feature", "id": 7, "properties": {"name": "Røros", "height": null},
     "geometry": {"type": "LineString", "coordinates": [[11.38, 62.57], [11.4, 62.6, 628]]}}]}"#;

const CONFIG: &str = r#"
    released = 1979-05-27T07:32:00-08:00
    limits = { ratio = 0.5, most = inf, offset = -3 }
    [[server]]
    ports = [8000, 8001]
    opens = 07:30:00
"#;

/// What Cargo says of this workspace. Without `--no-deps` it might have to download.
fn metadata() -> Vec<u8> {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["metadata", "--no-deps", "--format-version=1"]);
    let output = cargo.current_dir(env!("CARGO_MANIFEST_DIR")).output();
    output.unwrap().stdout
}

fn samples() -> [Sample; 10] {
    let time = "1969-07-20T22:56:15.5-04:00";
    let matrix = ndarray::Array2::from_shape_fn((3, 2), |(row, column)| (row * 7 + column) as f64);
    [
        Sample::Metadata(serde_json::from_slice(&metadata()).unwrap()),
        Sample::Map(serde_json::from_str(MAP).unwrap()),
        Sample::Config(toml::from_str(CONFIG).unwrap()),
        Sample::ConfigDate(time.parse().unwrap()),
        Sample::Time(time.parse().unwrap(), time[..10].parse().unwrap()),
        Sample::Price("-1234567890.123456789012345".parse().unwrap()),
        Sample::Id(uuid::Uuid::from_u128(u128::MAX / 7)),
        Sample::Version("1.2.3-rc.1+a".parse().unwrap(), ">=1, <2".parse().unwrap()),
        Sample::Index([(3, "c".into()), (-1, "a".into())].into_iter().collect()),
        Sample::Matrix(matrix.reversed_axes()),
    ]
}

fn each_arrives(way: Way) {
    assert_all_arrive(way, samples());
}

fn each_arrives_inside_a_tagged_enum() {
    let (pool, ctx) = (Pool::new(1).unwrap(), Context::new());
    for sent in samples().map(|sample| Tagged::Some { sample }) {
        let back = pool.call(&ctx, sent.clone(), |_, it| Ok(it));
        assert_eq!(back.unwrap(), sent);
    }
}

fn a_real_json_document_passes_through_a_pool() {
    let document: Value = serde_json::from_slice(&metadata()).unwrap();
    assert!(document["packages"].as_array().unwrap().len() > 10);
    let back = multi_proc::isolate(document.clone(), |_, it| Ok(it));
    assert!(back.unwrap() == document);
}

pub fn cases() -> Vec<Case> {
    let mut cases = each_way![each_arrives];
    cases.extend(cases![
        each_arrives_inside_a_tagged_enum,
        a_real_json_document_passes_through_a_pool,
    ]);
    cases
}
