//! Actors, retries, schedules and services for the main function of a daemon.
