# @package model
name: 00_paper
