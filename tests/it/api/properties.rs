//! Property tests of store keys and of bodies that are written and read back.

use policy_sidecar::record::{KeyPrefix, Partition, UserId};
use proptest::{
    collection::{btree_map, vec},
    prelude::*,
    test_runner::{Config, RngSeed, TestRunner},
};
use serde_json::{Value, json};

use crate::support::*;

fn runner(cases: u32) -> TestRunner {
    TestRunner::new(Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })
}

#[test]
fn no_two_pairs_of_partition_and_user_share_a_key() {
    let prefix: KeyPrefix = "p".parse().unwrap();
    let key = |partition: &str, user: &str| {
        Some(prefix.key(
            &partition.parse::<Partition>().ok()?,
            &UserId::new(user).ok()?,
        ))
    };
    // Splitting one text at two different places is the most likely way to get a collision.
    let cuts = ("[ab:.%{}]{3,8}", 1..7_usize, 1..7_usize);
    let checked = runner(5000).run(&cuts, |(text, first, second)| {
        let key_at = |cut: usize, gap: usize| key(text.get(..cut)?, text.get(cut + gap..)?);
        for gap in [0, 1] {
            if let (Some(one), Some(other)) = (key_at(first, gap), key_at(second, gap)) {
                prop_assert_eq!(one == other, first == second);
            }
        }
        Ok(())
    });
    checked.unwrap();
}

fn any_json() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        any::<f64>().prop_map(Value::from),
        "(?s).{0,12}".prop_map(Value::from),
    ];
    leaf.prop_recursive(6, 40, 5, |inner| {
        prop_oneof![
            vec(inner.clone(), 0..5).prop_map(Value::from),
            btree_map("(?s).{0,6}", inner, 0..5).prop_map(|members| members.into_iter().collect()),
        ]
    })
}

#[test]
fn an_accepted_body_reads_back_equal() {
    let (platform, redis) = (Platform::start(), Redis::start());
    let sidecar = platform
        .settings()
        .set("SIDECAR_STORE_URL", redis.url())
        .start();
    let checked = runner(150).run(
        &(btree_map("(?s).{0,6}", any_json(), 0..5), any::<bool>()),
        |(detail, pretty)| {
            let body = json!({"user_detail": detail});
            sidecar
                .put(
                    "ana",
                    if pretty {
                        format!("{body:#}")
                    } else {
                        body.to_string()
                    },
                )
                .expect(201);
            prop_assert_eq!(
                &sidecar.get("ana").json()["user_detail"],
                &body["user_detail"]
            );
            Ok(())
        },
    );
    checked.unwrap();
}
