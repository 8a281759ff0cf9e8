"""OpenDSS: reading scripts safely, and solving them. Nothing else imports opendssdirect."""
