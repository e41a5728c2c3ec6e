//! Messages with descriptors over a Unix socket, as a pool sends them.

use std::io::{IoSlice, IoSliceMut, Read};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::process::Child;

use multi_wire::attach::{self, Attachment};
use multi_wire::{CodecError, codec};
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub struct Message {
    pub bytes: Vec<u8>,
    pub attachments: Vec<Attachment>,
}

impl Message {
    pub fn encode(value: &impl Serialize) -> Result<Self, CodecError> {
        let mut bytes = Vec::new();
        let (encoded, attachments) = attach::collect(|| codec::encode(value, &mut bytes, 1 << 30));
        encoded.map(|()| Self { bytes, attachments })
    }

    pub fn decode<T: Serialize + DeserializeOwned>(&self) -> Result<T, CodecError> {
        attach::provide(&self.attachments, || codec::decode(&self.bytes))
    }
}

pub struct Link {
    socket: UnixStream,
    adopt: fn(OwnedFd) -> Attachment,
}

impl Link {
    /// Starts the program `name`, which calls [`to_parent`](Self::to_parent).
    pub fn to_worker(name: &str) -> (Self, Child) {
        let (socket, theirs) = UnixStream::pair().unwrap();
        let worker = multi_testkit::program(name)
            .stdin(OwnedFd::from(theirs))
            .spawn();
        let adopt = Attachment::from;
        (Self { socket, adopt }, worker.unwrap())
    }

    pub fn to_parent() -> Self {
        let socket = std::io::stdin()
            .as_fd()
            .try_clone_to_owned()
            .unwrap()
            .into();
        let adopt = Attachment::from_parent;
        Self { socket, adopt }
    }

    pub fn send(&self, value: &impl Serialize) {
        self.send_message(&Message::encode(value).unwrap());
    }

    pub fn send_message(&self, message: &Message) {
        let fds = message.attachments.iter().map(|it| it.as_fd().as_raw_fd());
        let fds: Vec<_> = fds.collect();
        let len = message.bytes.len().to_ne_bytes();
        let data = [IoSlice::new(&len), IoSlice::new(&message.bytes)];
        let rights = [ControlMessage::ScmRights(&fds)];
        let rights = &rights[..usize::from(!fds.is_empty())];
        sendmsg::<()>(
            self.socket.as_raw_fd(),
            &data,
            rights,
            MsgFlags::empty(),
            None,
        )
        .unwrap();
    }

    pub fn recv<T: Serialize + DeserializeOwned>(&self) -> T {
        self.recv_message().decode().unwrap()
    }

    pub fn recv_message(&self) -> Message {
        let (mut len, mut space) = (
            0usize.to_ne_bytes(),
            nix::cmsg_space!([RawFd; attach::MOST]),
        );
        let (socket, data) = (self.socket.as_raw_fd(), &mut [IoSliceMut::new(&mut len)]);
        let received = recvmsg::<()>(socket, data, Some(&mut space), MsgFlags::empty()).unwrap();
        assert!(received.bytes > 0, "the other process has ended");
        let fds = match received.cmsgs().unwrap().next() {
            Some(ControlMessageOwned::ScmRights(fds)) => fds,
            _ => Vec::new(),
        };
        // SAFETY: the descriptors are new, and nothing else owns them.
        let adopt = |fd| (self.adopt)(unsafe { OwnedFd::from_raw_fd(fd) });
        let attachments = fds.into_iter().map(adopt).collect();
        let mut bytes = vec![0; usize::from_ne_bytes(len)];
        (&self.socket).read_exact(&mut bytes).unwrap();
        Message { bytes, attachments }
    }
}

pub fn open_descriptors() -> usize {
    std::fs::read_dir("/dev/fd").unwrap().count()
}

#[track_caller]
pub fn assert_says<T>(result: Result<T, impl ToString>, words: &str) {
    let message = result.err().expect("it succeeded").to_string();
    assert!(message.contains(words), "no `{words}` in: {message}");
}
