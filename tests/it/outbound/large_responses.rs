//! Tests the memory limit for large responses, with an Entitlements that stalls in mid-response.

use serde_json::json;

use super::*;

const MIB: usize = 1 << 20;
const TRICKLE_BYTES: usize = 1000;

struct Fixture {
    platform: Platform,
    entitlements: Upstream,
    sidecar: Sidecar,
}

/// An admin's read for which Entitlements has sent all but the end of its response.
struct StalledRead {
    client: RawConnection,
    entitlements: RawConnection,
    spaces_left: usize,
}

fn groups() -> String {
    json!({"memberEmail": ADMIN, "groups": [{"name": ADMIN_GROUP}]}).to_string()
}

impl Fixture {
    fn start() -> Self {
        let platform = Platform::start();
        let entitlements = Upstream::listen(None);
        let settings = platform.settings().set("SIDECAR_TIMEOUT", "8s");
        let settings = settings.set("ENTITLEMENTS_BASE_URL", &entitlements.url);
        Self {
            sidecar: settings.start(),
            platform,
            entitlements,
        }
    }

    /// Starts a read whose response from Entitlements stalls after `bytes` of padding.
    fn stall_after(&self, bytes: usize) -> StalledRead {
        let token = self.platform.token(&fastrand::u64(..).to_string());
        let mut client = RawConnection::connect(self.sidecar.local);
        let line = format!("GET {USER_PATH}/ana");
        client.send(request_head(&line, &[&credentials(&token)]));
        let mut entitlements = self.entitlements.accept();
        entitlements.message();
        let length = bytes + TRICKLE_BYTES + groups().len();
        entitlements
            .send(format!(
                "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {length}\r\n\r\n"
            ))
            .send(" ".repeat(bytes));
        StalledRead {
            client,
            entitlements,
            spaces_left: TRICKLE_BYTES,
        }
    }
}

impl StalledRead {
    fn trickle(&mut self) {
        self.spaces_left -= 1;
        let _ = self.entitlements.try_send(" ");
    }

    /// Sends the rest of the response, and returns the status that the admin gets.
    fn finish(mut self) -> u16 {
        let _ = self
            .entitlements
            .try_send(" ".repeat(self.spaces_left) + &groups());
        self.client.message().status()
    }
}

#[test]
fn stalled_responses_block_no_other_and_may_still_finish() {
    let fixture = Fixture::start();
    let stalled = [(); 4].map(|()| fixture.stall_after(MIB));
    assert_eq!(fixture.stall_after(MIB).finish(), 404);
    assert_eq!(stalled.map(StalledRead::finish), [404; 4]);
}

#[test]
fn when_memory_is_short_a_response_that_only_trickles_is_dropped() {
    let fixture = Fixture::start();
    let mut stalled = [(); 2].map(|()| fixture.stall_after(15 * MIB));
    std::thread::scope(|threads| {
        let healthy = threads.spawn(|| fixture.stall_after(9 * MIB).finish());
        while !healthy.is_finished() {
            stalled.iter_mut().for_each(StalledRead::trickle);
            std::thread::sleep(std::time::Duration::from_millis(100));
        }
        assert_eq!(healthy.join().unwrap(), 404);
    });
    assert!(stalled.map(StalledRead::finish).contains(&503));
}
