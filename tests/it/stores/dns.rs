//! The sidecar follows DNS changes of the Redis host. nss_wrapper gives it the test's own hosts file.

use tempfile::TempDir;

use super::*;

const NAME: &str = "store.test";

struct Hosts(TempDir);

impl Hosts {
    fn pointing_at(ips: &[&str]) -> Self {
        let hosts = Self(TempDir::new().unwrap());
        hosts.point_at(ips, 1);
        hosts
    }

    /// `version` becomes the modification time, because nss_wrapper rereads the file only if that changes.
    fn point_at(&self, ips: &[&str], version: u64) {
        let draft = self.0.path().join("draft");
        std::fs::write(
            &draft,
            ips.iter()
                .map(|ip| format!("{ip} {NAME}\n"))
                .collect::<String>(),
        )
        .unwrap();
        let time = std::time::UNIX_EPOCH + std::time::Duration::from_secs(version);
        std::fs::File::open(&draft)
            .unwrap()
            .set_modified(time)
            .unwrap();
        std::fs::rename(draft, self.0.path().join("hosts")).unwrap();
    }

    fn start(&self, platform: &Platform, url: &str) -> Sidecar {
        platform
            .settings()
            .on(&url.replace("127.0.0.1", NAME))
            .set("LD_PRELOAD", "libnss_wrapper.so")
            .set("NSS_WRAPPER_HOSTS", self.0.path().join("hosts"))
            .start()
    }
}

/// Makes `new` reachable at 127.0.0.2, on the same port as `old`.
fn at_second_ip(old: &Redis, new: &Redis) -> Balancer {
    Balancer::start_at(([127, 0, 0, 2], old.port).into(), &[new.port])
}

#[test]
fn a_dns_change_is_followed_while_the_old_server_is_still_up() {
    let platform = Platform::start();
    let hosts = Hosts::pointing_at(&["127.0.0.1"]);
    let plain = [(); 2].map(|()| Redis::start());
    let clusters = [(); 2].map(|()| Cluster::start_unsharded());
    let nodes = clusters.each_ref().map(|cluster| &cluster.nodes[0]);
    let sentinels = plain.each_ref().map(|primary| {
        let sentinel = Redis::start_with(&["--sentinel"]);
        sentinel.ok(&format!(
            "SENTINEL MONITOR main 127.0.0.1 {} 1",
            primary.port
        ));
        sentinel
    });
    for [old, new] in [plain.each_ref(), nodes] {
        // Without this, a Cluster's only node reports no address, and is known by the URL's host.
        for node in [old, new] {
            node.ok("CONFIG SET cluster-announce-ip 127.0.0.1");
        }
        write_by_hand(old, "US");
        write_by_hand(new, "CA");
    }
    let _new =
        [plain.each_ref(), nodes, sentinels.each_ref()].map(|[old, new]| at_second_ip(old, new));
    let by_sentinel = sentinels[0].url_for("-sentinel") + "?sentinelServiceName=main";
    let sidecars =
        [plain[0].url(), clusters[0].url(), by_sentinel].map(|url| hosts.start(&platform, &url));
    for sidecar in &sidecars {
        assert_eq!(sidecar.get(USER).country(), "US");
    }
    hosts.point_at(&["127.0.0.2"], 2);
    sidecars
        .iter()
        .for_each(|sidecar| wait_for_country(sidecar, "CA"));
}

#[test]
fn the_primary_is_found_when_dns_lists_a_replica_first() {
    let platform = Platform::start();
    let hosts = Hosts::pointing_at(&["127.0.0.1", "127.0.0.2"]);
    let replica = Redis::start();
    let primary = Redis::start();
    replica.ok(&format!("REPLICAOF 127.0.0.1 {}", primary.port));
    let _second = at_second_ip(&replica, &primary);
    let sidecar = hosts.start(&platform, &replica.url());
    wait_for_status(&sidecar, 404);
    sidecar.put_country(USER, "US");
}

#[test]
fn the_old_cluster_is_dropped_even_if_the_new_server_rejects_the_login() {
    let platform = Platform::start();
    let hosts = Hosts::pointing_at(&["127.0.0.1"]);
    let old = Cluster::start_unsharded();
    let new = Redis::start_with(&["--requirepass", "other"]);
    old.nodes[0].ok("CONFIG SET cluster-announce-ip 127.0.0.1");
    let _new = at_second_ip(&old.nodes[0], &new);
    let sidecar = hosts.start(&platform, &old.url());
    sidecar.put_country(USER, "US");
    hosts.point_at(&["127.0.0.2"], 2);
    wait_for_store_error(&sidecar, "NOAUTH");
    assert_all_refused(&sidecar);
}
