//! Tests that every accepted request gets its response after SIGTERM.

use std::{
    net::TcpStream,
    sync::Barrier,
    thread,
    time::{Duration, Instant},
};

use super::*;

/// How long a draining sidecar waits for a request on an idle connection.
const GRACE: Duration = Duration::from_secs(1);

impl Served {
    fn terminate(&self) {
        self.sidecar.process.signal(Signal::TERM);
        eventually("new connections are refused", || {
            [self.sidecar.local, self.service]
                .iter()
                .all(|address| TcpStream::connect(address).is_err())
        });
    }

    /// Starts a proxied request, and returns the client's and upstream's connections once upstream
    /// has received it.
    fn proxied_call(&self, address: SocketAddr) -> (RawConnection, RawConnection) {
        let client = open(address, request_head("GET /a", &[]));
        let mut upstream = self.upstream.accept();
        upstream.message();
        (client, upstream)
    }

    /// Sends reads until a response has `Connection: close`, and returns true. Returns false if
    /// this thread was so slow that the sidecar rightly closed the connection as idle.
    fn read_until_told_to_close(&self, address: SocketAddr, under_way: &Barrier) -> bool {
        let mut client = RawConnection::connect(address);
        let mut previous = Instant::now();
        self.assert_reads(&mut client);
        under_way.wait();
        loop {
            let began = Instant::now();
            let sent = client.try_send(self.self_read());
            let Ok(reply) = sent.and_then(|()| client.try_message()) else {
                assert!(previous.elapsed() >= GRACE, "a request was lost");
                return false;
            };
            let is_last = reply.header("connection") == "close";
            assert_is_the_record(reply);
            if is_last {
                return true;
            }
            previous = began;
        }
    }
}

#[test]
fn under_load_every_client_is_answered_until_it_is_told_to_close() {
    let mut served = Served::start();
    let under_way = Barrier::new(17);
    thread::scope(|scope| {
        let served = &served;
        let under_way = &under_way;
        let clients: Vec<_> = [served.sidecar.local, served.service]
            .repeat(8)
            .into_iter()
            .map(|address| scope.spawn(move || served.read_until_told_to_close(address, under_way)))
            .collect();
        under_way.wait();
        served.terminate();
        let told: Vec<_> = clients
            .into_iter()
            .map(|client| client.join().unwrap())
            .collect();
        assert!(told.contains(&true));
    });
    assert!(served.sidecar.process.wait_for_exit().success());
}

#[test]
fn requests_that_the_kernel_has_queued_are_answered() {
    let mut served = Served::start();
    served.sidecar.process.signal(Signal::STOP);
    let addresses = [served.sidecar.local, served.service].repeat(100);
    let clients: Vec<_> = addresses
        .into_iter()
        .map(|to| open(to, served.self_read()))
        .collect();
    served.sidecar.process.signal(Signal::TERM);
    served.sidecar.process.signal(Signal::CONT);
    for mut client in clients {
        assert_is_the_record(client.message());
    }
    assert!(served.sidecar.process.wait_for_exit().success());
}

#[test]
fn requests_waiting_for_a_full_listener_are_answered() {
    let served = Served::with_descriptors(128);
    // The service listener allows one connection for every ten descriptors.
    let _calls: Vec<_> = (0..12)
        .map(|_| served.proxied_call(served.service))
        .collect();
    let _one_over = open(served.service, request_head("GET /a", &[]));
    let waiting: Vec<_> = (0..5)
        .map(|_| open(served.service, served.self_read()))
        .collect();
    served.terminate();
    for mut client in waiting {
        assert_is_the_record(client.message());
    }
}

#[test]
fn calls_in_flight_finish_while_the_sidecar_is_live_but_not_ready() {
    let mut served = Served::start();
    let mut idle = served.local();
    served.assert_reads(&mut idle);
    let calls = [served.sidecar.local, served.service].map(|address| served.proxied_call(address));
    let body = r#"{"user_detail": {}}"#;
    let framing = format!("Expect: 100-continue\r\nContent-Length: {}", body.len());
    let mut write = open(served.service, served.put_head("a", &framing));
    write.head().expect(100);

    served.terminate();
    served.sidecar.ops_page("/readyz").expect(503);
    served.sidecar.ops_page("/livez").expect(200);
    assert_eq!(idle.read_until_closed(), "");
    write.send(body).message().expect(201);
    for (mut client, mut upstream) in calls {
        upstream.send(OK_AND_CLOSE);
        let reply = client.message().expect(200);
        assert_eq!(
            (&*reply.text(), &*reply.header("connection")),
            ("ok", "close")
        );
    }
    assert!(served.sidecar.process.wait_for_exit().success());
}

#[test]
fn a_call_that_outlasts_the_deadline_is_closed_and_logged() {
    let mut served =
        Served::start_with(|settings| settings.set("SIDECAR_DRAIN_TIMEOUT", "1s").start());
    let (mut client, _upstream) = served.proxied_call(served.service);
    served.terminate();
    assert_eq!(client.read_until_closed(), "");
    assert!(served.sidecar.process.wait_for_exit().success());
    assert!(
        served
            .sidecar
            .process
            .output()
            .contains("SIDECAR_DRAIN_TIMEOUT has passed")
    );
}

#[test]
fn a_request_that_came_while_the_process_was_frozen_is_answered() {
    let served = Served::start();
    let addresses = [served.sidecar.local, served.service].repeat(100);
    let mut clients: Vec<_> = addresses.into_iter().map(RawConnection::connect).collect();
    for client in &mut clients {
        served.assert_reads(client);
    }
    let began = Instant::now();
    served.terminate();
    served.sidecar.process.signal(Signal::STOP);
    // The test proves nothing if the machine was too slow to freeze it within the grace period.
    if began.elapsed() >= GRACE {
        return;
    }
    thread::sleep(GRACE * 3 / 2);
    for client in &mut clients {
        client.send(served.self_read());
    }
    served.sidecar.process.signal(Signal::CONT);
    for mut client in clients {
        assert_is_the_record(client.message());
    }
}
