"""The test itself: order, learn, delay, sum up, save."""
