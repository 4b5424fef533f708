//! The gateway: admission, pairing, presence, routing and approvals.
