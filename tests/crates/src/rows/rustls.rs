//! rustls, at both ends of each connection, with a certificate that is made on the spot.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::{Arc, Barrier};

use rustls::client::Resumption;
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection, StreamOwned,
};

use super::{Check, Row};
use crate::crowd::THREADS;
use crate::loopback;
use crate::table::grouped;

pub const ROW: Row =
    Row { name: "rustls", crates: &["rustls"], check: Check::Adopted(check), limit: None };

const HOST: &str = "localhost";

/// More than one TLS record holds.
const LENGTH: usize = 20_000;

fn check() -> String {
    let (client, server) = configurations();
    let echo = |stream: TcpStream, all_asked: &Barrier| {
        let mut tls = StreamOwned::new(ServerConnection::new(server.clone()).unwrap(), stream);
        let mut message = vec![0; LENGTH];
        tls.read_exact(&mut message).unwrap();
        all_asked.wait();
        tls.write_all(&message).and_then(|()| tls.flush()).unwrap();
    };
    loopback::converse(echo, |number, address| {
        let connection = ClientConnection::new(client.clone(), HOST.try_into().unwrap()).unwrap();
        let mut tls = StreamOwned::new(connection, TcpStream::connect(address).unwrap());
        let message = number.to_le_bytes().repeat(LENGTH / size_of::<usize>());
        let mut reply = vec![0; LENGTH];
        tls.write_all(&message).and_then(|()| tls.read_exact(&mut reply)).unwrap();
        assert!(reply == message);
    });
    format!(
        "{} TLS connections open at once, both ends: a full handshake and an echo",
        grouped(THREADS)
    )
}

fn configurations() -> (Arc<ClientConfig>, Arc<ServerConfig>) {
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    let request = rcgen::CertificateParams::new([HOST.to_owned()]).unwrap();
    let certificate = request.self_signed(&key).unwrap().der().clone();
    let key = PrivatePkcs8KeyDer::from(key.serialize_der());
    // It is deprecated for its choice of ciphers, but builds in a fraction of the time.
    #[allow(deprecated)]
    let provider = Arc::new(rustls::crypto::ring::default_provider());

    let mut roots = RootCertStore::empty();
    roots.add(certificate.clone()).unwrap();
    let client = ClientConfig::builder_with_provider(provider.clone());
    let client = client.with_safe_default_protocol_versions().unwrap();
    let mut client = client.with_root_certificates(roots).with_no_client_auth();
    client.resumption = Resumption::disabled();

    let server = ServerConfig::builder_with_provider(provider);
    let server = server.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let server = server.with_single_cert(vec![certificate], key.into()).unwrap();
    (Arc::new(client), Arc::new(server))
}
