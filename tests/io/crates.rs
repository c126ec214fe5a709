//! Real crates, unchanged, on a thousand green threads at once.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::{Arc, Barrier};

use fescue::thread;
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::{ClientConfig, ClientConnection, ServerConfig, ServerConnection, StreamOwned};
use testkit::{green_only, isolated, on_runtime, runtime};

use crate::differential::{AGES, pattern, run_with_partner};
use crate::sockets::{limit_descriptors, listener};

/// Runs the clients against a server of a thread a connection. Each server thread waits at the
/// barrier before it answers, so all the clients have to be waiting at once, with no spares.
fn all_at_once(
    serve: impl Fn(TcpStream, &Barrier) + Sync,
    client: impl Fn(usize, SocketAddr) + Sync,
) {
    let count = if green_only() { 1_000 } else { 50 };
    limit_descriptors(4_000);
    on_runtime(runtime(2).max_spares(0), || {
        let ((listener, address), barrier) = (listener(), Barrier::new(count));
        let accept_all = || {
            thread::scope(|s| {
                for stream in listener.incoming().take(count) {
                    s.spawn(|| serve(stream.unwrap(), &barrier));
                }
            });
        };
        run_with_partner(count, |id| client(id, address), accept_all);
    });
}

#[test]
fn ureq_makes_a_thousand_requests_at_once() {
    let serve = |stream: TcpStream, barrier: &Barrier| {
        let mut lines = BufReader::new(&stream).lines().map(Result::unwrap);
        // Both requests come on one connection, which the client probes in between.
        for _ in 0..2 {
            let path = lines.next().unwrap().split(' ').nth(1).unwrap().to_owned();
            lines.find(String::is_empty).unwrap();
            barrier.wait();
            let reply = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{path}", path.len());
            (&stream).write_all(reply.as_bytes()).unwrap();
        }
    };
    isolated(|| {
        all_at_once(serve, |id, address| {
            let config =
                ureq::Agent::config_builder().proxy(None).timeout_recv_response(Some(AGES));
            // Filling its default buffers would take most of the time of a debug build.
            let config = config.input_buffer_size(1024).output_buffer_size(1024);
            let agent = config.timeout_connect(Some(AGES)).build().new_agent();
            for path in [format!("/first/{id}"), format!("/second/{id}")] {
                let mut response = agent.get(format!("http://{address}{path}")).call().unwrap();
                assert_eq!(response.body_mut().read_to_string().unwrap(), path);
            }
        });
    });
}

#[test]
fn rustls_holds_a_thousand_sessions_at_once() {
    const LENGTH: usize = 2_000;
    isolated(|| {
        let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
        let request = rcgen::CertificateParams::new(["localhost".to_owned()]).unwrap();
        let certificate = request.self_signed(&key).unwrap().der().clone();
        let key = PrivatePkcs8KeyDer::from(key.serialize_der());
        // It is deprecated for its choice of ciphers, but builds in a fraction of the time.
        #[allow(deprecated)]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let mut roots = rustls::RootCertStore::empty();
        roots.add(certificate.clone()).unwrap();
        let client = ClientConfig::builder_with_provider(provider.clone());
        let client = client.with_safe_default_protocol_versions().unwrap();
        let client = client.with_root_certificates(roots).with_no_client_auth();
        let server = ServerConfig::builder_with_provider(provider);
        let server = server.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
        let server = server.with_single_cert(vec![certificate], key.into());
        let (client, server) = (Arc::new(client), Arc::new(server.unwrap()));
        let serve = |stream, barrier: &Barrier| {
            let mut tls = StreamOwned::new(ServerConnection::new(server.clone()).unwrap(), stream);
            let mut message = vec![0; LENGTH];
            tls.read_exact(&mut message).unwrap();
            barrier.wait();
            tls.write_all(&message).and_then(|()| tls.flush()).unwrap();
        };
        all_at_once(serve, |id, address| {
            let session = ClientConnection::new(client.clone(), "localhost".try_into().unwrap());
            let mut tls = StreamOwned::new(session.unwrap(), TcpStream::connect(address).unwrap());
            let (message, mut reply) = (pattern(LENGTH + id).split_off(id), vec![0; LENGTH]);
            tls.write_all(&message).and_then(|()| tls.read_exact(&mut reply)).unwrap();
            assert!(reply == message);
        });
    });
}
