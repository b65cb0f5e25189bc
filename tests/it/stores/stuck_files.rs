//! A secret's file whose read hangs stops no thread that serves requests.

use std::{fs, path::Path};

use tempfile::NamedTempFile;

use super::{logins::PASSWORD, *};

/// `name` is what the store's error must call the file.
pub fn assert_survives_a_pipe(settings: Settings, redis: &Redis, file: &Path, name: &str) {
    let sidecar = settings.set("SIDECAR_TIMEOUT", "500ms").start();
    let threads = || {
        let tasks = fs::read_dir(format!("/proc/{}/task", sidecar.process.id()));
        tasks.unwrap().count()
    };
    wait_for_status(&sidecar, 404);
    let before = threads();

    let original = replace_with_pipe(file);
    redis.cli(&["CLIENT", "KILL", "TYPE", "normal"]);
    wait_for_store_error(&sidecar, name);
    sidecar.get(USER).expect(503);
    // This is long enough for several more attempts to connect.
    let began = std::time::Instant::now();
    eventually("five seconds pass", || {
        sidecar.put(USER, country("US")).expect(503);
        began.elapsed().as_secs() >= 5
    });
    assert!(
        threads() <= before + 3,
        "{before} threads became {}",
        threads()
    );

    original.persist(file).unwrap();
    wait_for_status(&sidecar, 404);
}

#[test]
fn a_password_file_that_hangs_blocks_no_request() {
    let platform = Platform::start();
    let redis = Redis::start();
    logins::add_user(&redis, &["Every layout"]);
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, PASSWORD).unwrap();
    let settings = platform
        .settings()
        .on(&format!("redis://sidecar@{}", redis.address()))
        .set("SIDECAR_STORE_PASSWORD_FILE", file.path());
    assert_survives_a_pipe(settings, &redis, file.path(), "password file");
}
