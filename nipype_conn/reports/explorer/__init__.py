"""The page on which a click seeds the Markov-chain tracker."""
