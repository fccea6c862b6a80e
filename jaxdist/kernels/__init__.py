"""Batching, devices, schedules, trees and block algebra. Nothing here knows electricity."""
