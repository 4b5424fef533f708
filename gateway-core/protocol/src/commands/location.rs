//! Where a node is.

commands! {
    LocationGet "location.get" (LocationParams) -> Location, Some("location");
}

open_enum! {
    DesiredAccuracy {
        Coarse = "coarse",
        Balanced = "balanced",
        Precise = "precise",
    }
}

open_enum! {
    LocationSource {
        Gps = "gps",
        Wifi = "wifi",
        Cell = "cell",
        Unknown = "unknown",
    }
}

wire! {
    #[derive(Default)]
    open struct LocationParams {
        timeout_ms?: f64,
        max_age_ms?: f64,
        desired_accuracy?: DesiredAccuracy,
    }

    open struct Location {
        lat: f64,
        lon: f64,
        accuracy_meters?: f64,
        altitude_meters?: f64,
        speed_mps?: f64,
        heading_deg?: f64,
        /// When the fix was made, in ISO 8601.
        timestamp?: String,
        is_precise?: bool,
        source?: LocationSource,
    }
}
