"""The ROS 2 node, on the user's own rclpy."""
